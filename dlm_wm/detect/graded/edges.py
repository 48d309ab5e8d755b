"""Where a known payload begins and ends in a text. No p-value rests on the choice."""

import math
from functools import cached_property

import numpy as np

from dlm_wm.detect.graded.entries import Entries, Selection
from dlm_wm.detect.graded.screening import BLOCK, blocks_in, reach_of
from dlm_wm.detect.graded.tail import SLOPES
from dlm_wm.detect.windows import best_path, edge_costs, runs, widened

_REPEAT = 0.25  # of a new pair's weight
_USUAL = 7  # of the slopes: about that of a mark as strong as its table expects
_STEEPEST = 9  # of the slopes, for edges: a steeper one would break a passage at each small edit


class Edges:
    """Finds the edges of payloads' passages in one text."""

    def __init__(self, entries: Entries, threshold: float) -> None:
        self._entries, self._pairs, self._threshold = entries, entries.pairs, threshold
        self._reach = reach_of(entries.fingerprint.layout)

    @cached_property
    def _costs(self) -> np.ndarray:
        return edge_costs(self._pairs.line_starts(self._entries.fingerprint.layout.context), self._threshold)

    @cached_property
    def _weights(self) -> np.ndarray:
        """(2, entries): how much each counts if it speaks for the payload, and if against.

        A repeated pair is no new evidence, but a passage may copy part of itself. So a pair's first repeat counts a
        little. Every repeat may count against, or a passage would extend over a repeated phrase.
        """
        if self._entries.weighted:
            return np.ones((2, len(self._entries.part)))
        fresh = self._pairs.fresh(within=self._reach)
        weights = np.array([fresh, np.where(fresh, 1, _REPEAT)])
        weights[0, ~fresh] = _REPEAT * self._pairs[~fresh].fresh(within=self._reach)
        return weights

    def passages(self, window: range, values: np.ndarray) -> list[range]:
        """The payload's passages that overlap a window, with edges as a reader would want them drawn."""
        region = widened(window, self._reach, range(len(self._pairs)))
        costs, profile = (
            self._costs[region.start : region.stop + 1].copy(),
            _Profile(Selection(self._entries, self._entries.between(region)), region, values),
        )
        costs[[0, -1]] = self._costs[0]
        inside = np.zeros(len(region), bool)
        inside[window.start - region.start : window.stop - region.start] = True
        for _ in range(2):  # the mark's strength inside the passages is not known until they are
            bits = profile.bits(min(profile.slope(inside), _STEEPEST), self._weights)
            if not (path := best_path(bits, costs)).any() or (path == inside).all():
                break
            inside = path
        found = [run for run in runs(inside, region.start) if run.start < window.stop and window.start < run.stop]
        return found or [window]

    def prefers(self, region: range, values: np.ndarray, rival: np.ndarray) -> np.ndarray:
        """(pairs,): where in a region that both payloads claim the first fits better."""
        everything = Selection(self._entries, self._entries.between(region))
        own, other = (_Profile(everything, region, each).bits(_USUAL, self._weights) for each in (values, rival))
        costs = self._costs[region.start : region.stop + 1] / 2
        costs[[0, -1]] = 0
        return best_path(own - other, costs)

    def strongest(self, window: range, values: np.ndarray) -> range:
        """Near a window, the run of whole blocks in which the payload has the most evidence."""
        everything = range(len(self._pairs))
        near = widened(window, 2 * BLOCK + len(window), everything)
        near = range(near.start - near.start % BLOCK, min(blocks_in(near.stop) * BLOCK, everything.stop))
        profile, inside = _Profile(self._entries.counted(near), near, values), np.zeros(len(near), bool)
        start, stop = window.start - near.start, window.stop - near.start
        for _ in range(2):
            inside[:], inside[start:stop] = False, True
            sums = np.append(
                0, np.add.reduceat(profile.bits(profile.slope(inside)), np.arange(0, len(near), BLOCK)).cumsum()
            )
            last = 1 + int(np.argmax(sums[1:] - np.minimum.accumulate(sums[:-1])))
            start, stop = BLOCK * int(np.argmin(sums[:last])), BLOCK * last
        return near[start:stop]

    def likeliest(self, window: range, values: np.ndarray) -> range:
        """Near a window, where the payload's passage is by its pairs outside the seal: the median of each edge."""
        near = widened(window, 2 * BLOCK + len(window), range(len(self._pairs)))
        counted = self._entries.counted(near)
        profile, inside = (
            _Profile(counted[counted.part < self._entries.scorer.seal], near, values),
            np.zeros(len(near), bool),
        )
        start, stop = window.start - near.start, window.stop - near.start
        for _ in range(2):
            inside[:], inside[start:stop] = False, True
            sums = np.append(0, profile.bits(profile.slope(inside)).cumsum())
            starts = np.logaddexp2.accumulate(sums[:0:-1])[::-1] - sums[:-1]
            stops = np.logaddexp2.accumulate(-sums[:-1]) + sums[1:]
            start, last = (
                int((mass := np.exp2(each - each.max()).cumsum()).searchsorted(mass[-1] / 2))
                for each in (starts, stops)
            )
            stop = max(start, last) + 1
        return near[start:stop]


class _Profile:
    """One payload's score at each entry of a region."""

    def __init__(self, chosen: Selection, region: range, values: np.ndarray) -> None:
        self._chosen, entries = chosen, chosen.entries
        self._scores, self._length = chosen.scores(chosen.ranks(values)), len(region)
        self._position = entries.position[chosen.index] - region.start

    def slope(self, inside: np.ndarray) -> int:
        """Which of the slopes suits the pairs that are flagged in `inside` (pairs,)."""
        kept = inside[self._position]
        return int(np.argmax(self._scores[kept].sum() * SLOPES - self._chosen[kept].moments))

    def bits(self, slope: int, weights: np.ndarray | None = None) -> np.ndarray:
        """(pairs,): the log-likelihood ratio at each position."""
        entries, index = self._chosen.entries, self._chosen.index
        bits = (self._scores * SLOPES[slope] - entries.moments[entries.table[index], slope]) / math.log(2)
        if weights is not None:
            bits *= np.where(bits > 0, *weights[:, index])
        return np.bincount(self._position, bits, self._length)
