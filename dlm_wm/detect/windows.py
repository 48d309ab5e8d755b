"""Runs of pairs, as Python ranges. No p-value rests on anything here."""

import math

import numpy as np

from dlm_wm.detect import jit


def runs(flags: np.ndarray, offset: int = 0) -> list[range]:
    padded = np.concatenate([[False], flags, [False]])
    edges = (padded[1:] != padded[:-1]).nonzero()[0] + offset
    return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]


def overlap(one: range, other: range) -> int:
    return max(0, min(one.stop, other.stop) - max(one.start, other.start))


def widened(window: range, by: int, within: range) -> range:
    return range(max(within.start, window.start - by), min(within.stop, window.stop + by))


def edge_costs(line_starts: np.ndarray, threshold: float) -> np.ndarray:
    """(pairs + 1,): the bits that a passage's edge costs before each pair, and after the last.

    Passages often begin or end where the text or a line does, so an edge there costs less.
    """
    breaks = np.concatenate([[True], line_starts, [True]])
    return (math.log2(len(line_starts)) + max(threshold, 20)) / 2 - 6 * (breaks[1:] | breaks[:-1])


@jit.Loop
def best_path(bits: np.ndarray, switch: np.ndarray) -> np.ndarray:
    """The Viterbi path: which pairs to call marked, if pair i gives bits[i] and an edge before it costs switch[i]."""
    leads, lead = np.empty(len(bits)), -math.inf
    for i in range(len(bits)):
        # The lead of the best path that ends inside over the best that ends outside.
        leads[i] = lead = bits[i] + min(max(lead, -switch[i]), switch[i])
    path, inside = np.empty(len(bits), np.bool_), False
    for i in range(len(bits) - 1, -1, -1):
        path[i] = inside = leads[i] > switch[i + 1] or (inside and leads[i] > -switch[i + 1])
    return path
