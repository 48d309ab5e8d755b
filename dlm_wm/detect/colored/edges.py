"""Where a known set of fragment values begins and ends in a text. No p-value rests on it."""

import math
from functools import cached_property

import numpy as np

from dlm_wm.detect.colored.fitting import Fitter
from dlm_wm.detect.corrections import FEWEST_FOR_LINES, lines_factor, window_factor
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.significance import pair_bits
from dlm_wm.detect.windows import best_path, edge_costs, runs, widened
from dlm_wm.scheme.layout import Layout

_REPEAT = 0.25  # of a new pair's weight


def reach_of(layout: Layout) -> int:
    """The longest window, in pairs. A mark that cannot be read in so many is too weak to search for."""
    return 32 * max(32, 4 * layout.payload // int(math.log2(layout.colors)))


class Edges:
    """Finds the edges of a payload's passages in one text."""

    def __init__(self, fitter: Fitter, pairs: Pairs, threshold: float) -> None:
        self._fitter, self._pairs, self._threshold, self._colors = fitter, pairs, threshold, fitter.layout.colors
        self.reach, self.typical_rate = reach_of(fitter.layout), 0.27 + 1 / self._colors
        self.fresh, self._line_starts = pairs.fresh(within=self.reach), pairs.line_starts(fitter.layout.context)

    @cached_property
    def _lines(self) -> np.ndarray:
        return np.concatenate([[0], np.flatnonzero(self._line_starts[1:]) + 1, [len(self._pairs)]])

    @cached_property
    def _switch(self) -> np.ndarray:
        return edge_costs(self._line_starts, self._threshold)

    @cached_property
    def _shares(self) -> np.ndarray:
        """(2, pairs): how much each pair counts if it holds, and if it fails.

        A repeated pair is no new evidence, but a passage may copy part of itself. So a pair's first repeat counts a
        little if it holds. Every repeat that fails counts against, or a passage would extend over a repeated phrase.
        """
        shares = np.array([self.fresh, np.where(self.fresh, 1, _REPEAT)])
        shares[0, ~self.fresh] = _REPEAT * self._pairs[~self.fresh].fresh(within=self.reach)
        return shares

    def line_of(self, pair: int) -> range:
        after = self._lines.searchsorted(pair, "right")
        return range(self._lines[after - 1], self._lines[after])

    def rate(self, window: range, values: np.ndarray) -> float:
        held = self._fitter.holds(self._pairs[window], values)[self.fresh[window.start : window.stop]]
        return float(held.sum() / (len(held) + 1))

    def locate(self, region: range, values: np.ndarray, rate: float) -> list[range]:
        """The windows of a region that carry the values, with edges as a reader would want them drawn."""
        part, pairs = slice(region.start, region.stop), self._pairs[region]
        held, fresh = self._fitter.holds(pairs, values), self.fresh[part]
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
        """Near this window, the one with the most evidence and the best of whole lines, each with its factor."""
        total = len(self._pairs)
        near = widened(window, 32 + len(window) // 2, range(total))
        pairs, fresh = self._pairs[near], self.fresh[near.start : near.stop]
        held, start, stop = self._fitter.holds(pairs, values), window.start - near.start, window.stop - near.start
        for _ in range(2):
            rate = max((held & fresh)[start:stop].sum() / (fresh[start:stop].sum() + 1), 1.1 / self._colors)
            sums = np.append(0, np.cumsum(np.where(held, *pair_bits(rate, self._colors, pairs.weights)) * fresh))
            stop = 1 + int(np.argmax(sums[1:] - np.minimum.accumulate(sums[:-1])))
            start = int(np.argmin(sums[:stop]))
        windows = [(near[start:stop], window_factor(stop - start, total))]

        first, last = self._lines.searchsorted([near.start, near.stop + 1])
        if last - first > 1 and total >= FEWEST_FOR_LINES:
            at_lines = sums[self._lines[first:last] - near.start]
            stop = 1 + int(np.argmax(at_lines[1:] - np.minimum.accumulate(at_lines[:-1])))
            start = int(np.argmin(at_lines[:stop]))
            lines = range(self._lines[first + start], self._lines[first + stop])
            windows.append((lines, lines_factor(stop - start, len(self._lines) - 1, total)))
        return windows
