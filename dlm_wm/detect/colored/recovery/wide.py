"""Searches for a polynomial too wide to tabulate: compiled, on all cores, in bounded time and memory."""

import math
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from dlm_wm.detect.colored.recovery import kernels
from dlm_wm.detect.colored.recovery.observations import Observations
from dlm_wm.detect.significance import evidence, fewest_matches
from dlm_wm.scheme import field
from dlm_wm.scheme.layout import even_parts

MOST_PAIRS = 1024  # more would add time and memory, but no reach
MOST_SWEPT = 252  # pairs in the exhaustive search's byte-wide counters
MOST_ROUNDS = 1400
CONCLUSIVE = 20  # bits: chance would supply so good a value once in 2**20 texts
_FILTERED = 64  # pairs that a round checks roughly before it scores a value exactly
_AT_ONCE = 8  # rounds between looks at the result. Fixed, so that the answer does not depend on the core count.


class Best(NamedTuple):
    """The best value that a search has met."""

    matches: int
    value: int
    complete: bool  # False if the search gave up while a better value might remain


def exhaustive(observations: Observations) -> Best:
    """Try every value on as few pairs as can show that it cannot beat a first guess."""
    whole = len(observations) <= MOST_PAIRS
    observations = _thinned(observations)
    guess = meet_in_the_middle(observations, rounds=32).value
    pairs, limit = len(observations), observations.limit(2)
    floor = int(observations.hits(np.array([guess])).sum())
    if floor == pairs:
        return Best(floor, guess, whole)

    # A value that misses more than this many of the swept pairs cannot win. Few values may pass, or time runs away.
    misses, rare = pairs - floor - 1, min(13.0, observations.width - 18.0)
    for swept in [*range(min(misses + 1, MOST_SWEPT), min(pairs, MOST_SWEPT)), min(pairs, MOST_SWEPT)]:
        if swept - misses >= (affordable := fewest_matches(rare, swept, (limit + 1) / 256)):
            break
    threshold, low_bits = max(swept - misses, affordable), even_parts(observations.width, 2)[0]
    low, high = observations[:swept].tables([low_bits, observations.width - low_bits])
    exact = _exact_tables(observations)

    def tile(first: int) -> tuple[int, int]:
        return kernels.sweep(
            low[:, first : first + kernels.TILE].copy(), high, limit, threshold, first, low_bits, exact
        )

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        matches, value = max((floor, guess), *pool.map(tile, range(0, 1 << low_bits, kernels.TILE)))
    proven = whole and matches + 1 - (pairs - swept) >= threshold
    return Best(matches, value, proven or conclusive(matches, observations))


def meet_in_the_middle(observations: Observations, rounds: int = MOST_ROUNDS) -> Best:
    """Bucket the low halves by their fractions at a few pairs, and probe with the high halves.

    A round meets a value if those pairs all hold for it and no bucket edge parts its halves. Rounds draw new pairs and
    new edges until the best value is conclusive, or a better one would all but surely have been met.
    """
    observations = _thinned(_one_for_each_context(observations))
    pairs, bits = len(observations), observations.colors.bit_length() - 1
    widths = [part for half in even_parts(observations.width, 2) for part in even_parts(half, 2)]
    depth = min(pairs, -(-(widths[0] + widths[1]) // bits))
    fine, exact, limit = observations.fine_tables(widths), _exact_tables(observations), observations.limit(4)
    coarse = tuple(table.T.copy() for table in observations[:_FILTERED].tables(widths))
    filtered = min(pairs, _FILTERED)
    affordable = fewest_matches(7, filtered, (limit + 1) / 256) if observations.width > 24 else 0
    best = int(observations.hits(np.array([0])).sum()), 0

    def one_round(seed: int) -> tuple[int, int]:
        rng = np.random.default_rng(seed)
        chosen = rng.choice(pairs, depth, replace=False)
        a, b, c, d = (table[:, chosen].T.copy() for table in fine)
        edges = rng.integers(0, 2**32, (depth, 1), np.uint32)
        probes = (a + edges, b, edges + np.uint32(2**31 >> bits) - c, -d)
        threshold = max(best[0] + 1 - (pairs - filtered), affordable)
        return kernels.meet(probes, bits, coarse, limit, threshold, exact)

    if depth * bits < widths[0] + widths[1] - 4:  # too few pairs to tell values apart, and buckets would overflow
        return Best(*best, best[0] == pairs)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for done in range(0, rounds, _AT_ONCE):
            best = max(best, *list(pool.map(one_round, range(done, done + _AT_ONCE))))
            met = math.comb(min(best[0] + 1, pairs), depth) / math.comb(pairs, depth) * 0.75**depth
            if best[0] == pairs or conclusive(best[0], observations) or met * done > CONCLUSIVE * math.log(2):
                return Best(*best, True)
    return Best(*best, False)


def conclusive(matches: int, observations: Observations) -> bool:
    return evidence(matches, len(observations), 1 / observations.colors) >= observations.width + CONCLUSIVE


def _thinned(observations: Observations) -> Observations:
    return observations[:: max(1, -(-len(observations) // MOST_PAIRS))]


def _one_for_each_context(observations: Observations) -> Observations:
    """Pairs with one context fall in one bucket. Keep one, of their commonest color."""
    cells = observations.context * observations.colors + observations.color
    _, firsts, counts = np.unique(cells, return_index=True, return_counts=True)
    firsts = firsts[np.argsort(-counts, kind="stable")]
    return observations[np.sort(firsts[np.unique(observations.context[firsts], return_index=True)[1]])]


def _exact_tables(observations: Observations) -> tuple[np.ndarray, np.ndarray, int, int]:
    byte, pad, q = np.arange(256, dtype=np.uint64)[:, None], observations.pad, observations.q
    residues = [field.evaluate(observations.terms[8 * i : 8 * i + 8], byte, pad * (i == 0), q) for i in range(5)]
    return np.array(residues), observations.color.astype(np.uint64), observations.colors, q
