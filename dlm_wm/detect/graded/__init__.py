"""The decoder for key format 3, where every pair has a number u and a table gives u a score.

decoder              which tests a text gets
naming               one window: the payloads that fit it, and whether the seal names them
screening, edges     which windows to test, and where a payload's passages begin and end
ranking              the payloads whose fragments score highest
entries, kernels     a text's pairs with their tables, and their scores under many payloads at once
tail                 the exact distribution of a sum of scores
power                how much evidence it takes to be named
"""
