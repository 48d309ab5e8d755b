"""Tokens in, a detection out. Nothing here imports torch or opens a file. Each layer uses only those below it:

detector, options             texts under every key
findings, result              the answer
tokenized                     a text as pairs of tokens, under each key and reading
graded/, replay, scored       the decoder for key format 3, and what a proxy adds to it
colored/                      the decoder for key formats 1 and 2
decoder, candidates           what a decoder is given and what it returns
corrections, significance     from a score to a p-value
pairs, windows, text/         pairs of tokens, runs of pairs, and the readings of a text

A *pair* is a token with its context. A *window* is a run of pairs that is tested. A *passage* is a run of pairs that
was found to be marked, and a *span* is its place in the user's text. A *payload* is an identity with a salt.
"""
