"""The pair-counting forger, shared by the tests and the benchmark. It sees tokens, and never the key."""

from collections import Counter, defaultdict
from itertools import pairwise


def successors(texts):
    counts = defaultdict(Counter)
    for tokens in texts:
        for first, second in pairwise(tokens):
            counts[first][second] += 1
    return counts


def walk(counts, length, rng):
    """From pair to pair, by their counts and none twice. At a dead end it jumps."""
    starts, used = [token for token, following in counts.items() if following], set()
    tokens = [starts[rng.integers(len(starts))]]
    while len(tokens) < length:
        last = tokens[-1]
        options = [token for token in counts[last].elements() if (last, token) not in used] or starts
        tokens.append(options[rng.integers(len(options))])
        used.add((last, tokens[-1]))
    return tokens
