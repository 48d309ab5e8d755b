"""Where a known set of fragment values begins and ends in a text. No p-value rests on it."""

import math
from functools import cached_property

import numpy as np

from dlm_wm.detect import jit
from dlm_wm.detect.pairs import Pairs, runs
from dlm_wm.detect.significance import FEWEST_FOR_LINES, lines_cost, pair_bits, window_cost
from dlm_wm.detect.verdict import IdentityDecoder
from dlm_wm.scheme.layout import Layout

_EDGE_BONUS = 6  # bits: passages often begin or end where the text or a line does
_REPEAT = 0.25  # of a new pair's weight


def reach_of(layout: Layout) -> int:
    """Pairs. A mark that cannot be read in so many is too weak to search for."""
    return 32 * max(32, 4 * layout.payload // int(math.log2(layout.colors)))


def overlap(one: range, other: range) -> int:
    return max(0, min(one.stop, other.stop) - max(one.start, other.start))


def widened(window: range, by: int, within: range) -> range:
    return range(max(within.start, window.start - by), min(within.stop, window.stop + by))


class Edges:
    def __init__(self, decoder: IdentityDecoder, pairs: Pairs, needed: float) -> None:
        self._decoder, self._pairs, self._needed, self._colors = decoder, pairs, needed, decoder.layout.colors
        self.reach, self.typical_rate = reach_of(decoder.layout), 0.27 + 1 / self._colors
        self.fresh = pairs.fresh(within=self.reach)

    @cached_property
    def _crossing(self) -> np.ndarray:
        """The pairs that begin a line: they skip a dummy token."""
        return self._pairs.last - self._pairs.first > self._decoder.layout.context

    @cached_property
    def _lines(self) -> np.ndarray:
        return np.concatenate([[0], np.flatnonzero(self._crossing[1:]) + 1, [len(self._pairs)]])

    @cached_property
    def _switch(self) -> np.ndarray:
        """What an edge costs before each pair and after the last."""
        breaks = np.pad(self._crossing, 1, constant_values=True)
        return (math.log2(len(self._pairs)) + max(self._needed, 20)) / 2 - _EDGE_BONUS * (breaks[1:] | breaks[:-1])

    @cached_property
    def _shares(self) -> np.ndarray:
        """(2, pairs): how much each pair counts if it holds, and if it fails.

        Repeats say nothing new, but a passage may copy part of itself. Only a pair's first repeat tells for a span,
        while every failing one tells against, or spans would swallow refrains.
        """
        shares = np.array([self.fresh, np.where(self.fresh, 1, _REPEAT)])
        shares[0, ~self.fresh] = _REPEAT * self._pairs[~self.fresh].fresh(within=self.reach)
        return shares

    def line_of(self, pair: int) -> range:
        after = self._lines.searchsorted(pair, "right")
        return range(self._lines[after - 1], self._lines[after])

    def rate(self, window: range, values: np.ndarray) -> float:
        held = self._decoder.holds(self._pairs[window], values)[self.fresh[window.start : window.stop]]
        return float(held.sum() / (len(held) + 1))

    def locate(self, region: range, values: np.ndarray, rate: float) -> list[range]:
        """The windows of a region that carry the values, with edges as a reader would want them drawn."""
        part, pairs = slice(region.start, region.stop), self._pairs[region]
        held, fresh = self._decoder.holds(pairs, values), self.fresh[part]
        switch, (if_held, if_failed) = self._switch[region.start : region.stop + 1].copy(), self._shares[:, part]
        switch[[0, -1]] = self._switch[0]
        for _ in range(2):  # the rate inside the windows is not known until they are
            rate = min(max(rate, 1.1 / self._colors), self.typical_rate)
            gain, loss = pair_bits(rate, self._colors, pairs.weights)
            inside = best_path(np.where(held, gain * if_held, loss * if_failed), switch)
            if not (inside & fresh).any() or rate == self.typical_rate or inside.all():
                break
            rate = held[inside & fresh].mean()
        return runs(inside, region.start)

    def strongest(self, window: range, values: np.ndarray) -> list[tuple[range, float]]:
        """Near this window, the one with the most evidence and the best of whole lines, each with its cost in bits."""
        total = len(self._pairs)
        near = widened(window, 32 + len(window) // 2, range(total))
        pairs, fresh = self._pairs[near], self.fresh[near.start : near.stop]
        held, start, stop = self._decoder.holds(pairs, values), window.start - near.start, window.stop - near.start
        for _ in range(2):
            rate = max((held & fresh)[start:stop].sum() / (fresh[start:stop].sum() + 1), 1.1 / self._colors)
            sums = np.append(0, np.cumsum(np.where(held, *pair_bits(rate, self._colors, pairs.weights)) * fresh))
            stop = 1 + int(np.argmax(sums[1:] - np.minimum.accumulate(sums[:-1])))
            start = int(np.argmin(sums[:stop]))
        windows = [(near[start:stop], window_cost(stop - start, total))]

        first, last = self._lines.searchsorted([near.start, near.stop + 1])
        if last - first > 1 and total >= FEWEST_FOR_LINES:
            at_lines = sums[self._lines[first:last] - near.start]
            stop = 1 + int(np.argmax(at_lines[1:] - np.minimum.accumulate(at_lines[:-1])))
            start = int(np.argmin(at_lines[:stop]))
            lines = range(self._lines[first + start], self._lines[first + stop])
            windows.append((lines, lines_cost(stop - start, len(self._lines) - 1, total)))
        return windows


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
