"""Tokens in, a verdict out. Nothing here imports torch or opens a file. Each layer uses only those below it:

detector, trials, result   one text under every key, reading and weighting, with every test paid for
spans/                     which stretches of pairs to test
verdict, posterior         one stretch: is the mark there, and whose is it?
recovery/                  the fragment values that fit the pairs best
pairs, significance        which pairs count, and what a count is worth
text/                      from characters to tokens, and to their weights
"""
