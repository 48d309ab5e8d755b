"""A quick look at the whole of a text, to choose the few windows that deserve an exact test.

Scores are kept as running sums over blocks of pairs, so that every window of blocks costs one subtraction a value.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from dlm_wm.detect.graded.entries import Entries, Selection
from dlm_wm.detect.graded.kernels import window_odds
from dlm_wm.detect.graded.tail import SLOPES
from dlm_wm.scheme.graded import Codewords
from dlm_wm.scheme.layout import Layout

BLOCK = 16  # pairs. Windows begin and end between blocks, so that there are fewer of them to correct for.
_LENGTHS = np.unique(np.geomspace(2, 256, 22).round().astype(int))  # of the windows, in blocks
_SEGMENT = 512  # blocks whose sums are held at once
_LENGTH_BITS = 4  # for the choice of a length
_SLOPE_COSTS = 2 * np.log(SLOPES / SLOPES[7]).clip(0)  # nats: a mark much stronger than its table expects is rare
_PAIRS_A_PEAK = 1000  # of text, for each further peak with odds against it
_TEMPER = 0.7  # of the odds, where they weigh a peak's edges: a wrong payload leads in some of its windows
_UNLIKELY = -7  # log2 odds below which no peak is proposed
_CLEAR = 3  # log2 odds from which a peak may overlap a better one
_OVERLAP_BITS = 12
_HOPELESS = -8  # bits by which a window's best payload falls short of the number of payloads


class Peak:
    """A place where a passage may be.

    `odds` are log2 of the odds that there is one here, if the text was as likely as not to have one. `own_odds`
    are those that it is not a better peak's.
    """

    def __init__(self, windows: np.ndarray, odds: np.ndarray, best: int, pairs: int, overlaps: bool) -> None:
        """windows (n, 2), in blocks and in the order of their ends, and odds (n,): all that the screen scored."""
        self._windows, self._odds, self._best, self._pairs, self.odds = windows, odds, best, pairs, float(odds[best])
        # A window that overlaps a better peak is often just a part of that passage, in which wrong values lead.
        self.own_odds = self.odds - _OVERLAP_BITS * overlaps

    @cached_property
    def windows(self) -> list[range]:
        """In pairs: the likeliest edges, a wider and a narrower window, and the one that scored best."""
        start, stop = self._windows[self._best]
        near = _overlapping(self._windows, start, stop)
        near = near[self._odds[near] <= self.odds]
        starts, stops = self._windows[near].T
        alike = 2 * (np.minimum(stops, stop) - np.maximum(starts, start)) >= np.minimum(stop - start, stops - starts)
        weights = np.exp2(_TEMPER * (self._odds[near][alike] - self.odds))
        first, last = _quantiles(starts[alike], weights), _quantiles(stops[alike], weights)
        edges = [(first[1], last[1]), (first[0], last[2]), (first[2], last[0]), (start, stop)]
        return list(dict.fromkeys(range(a * BLOCK, min(b * BLOCK, self._pairs)) for a, b in edges if a < b))


def blind_peaks(entries: Entries) -> tuple[list[Peak], np.ndarray | None]:
    """Best first. Only the fragments' pairs are seen, as the seal's test requires.

    For a text no longer than a window, it also returns the whole text's scores (fragments, values), which it has made.
    """
    screened, sizes = _screened(entries), 1 << np.array(entries.fingerprint.layout.widths)
    peaks, totals = _peaks(screened[screened.part < entries.scorer.fragments], sizes, Selection.value_scores)
    return peaks, totals if len(entries.pairs) <= reach_of(entries.fingerprint.layout) else None


def listed_peaks(entries: Entries, codewords: Codewords) -> list[Peak]:
    """As `blind_peaks`, for a few payloads, by all of their parts."""

    def block_scores(selection: Selection, block: np.ndarray, blocks: int) -> np.ndarray:
        return selection.payload_scores(codewords, block, blocks)[:, None]

    return _peaks(_screened(entries), np.array([len(codewords.values)]), block_scores)[0]


def reach_of(layout: Layout) -> int:
    """The longest window, in pairs. A mark that cannot be read in so many is found only in the whole text."""
    return BLOCK * min(256, max(81, 2 * layout.payload))


def blocks_in(pairs: int) -> int:
    return -(-pairs // BLOCK)


def _screened(entries: Entries) -> Selection:
    if entries.weighted:
        return Selection(entries, np.arange(len(entries.part)))
    return Selection(entries, np.flatnonzero(entries.pairs.fresh(within=reach_of(entries.fingerprint.layout))))


def _peaks(
    screened: Selection, sizes: np.ndarray, block_scores: Callable[[Selection, np.ndarray, int], np.ndarray]
) -> tuple[list[Peak], np.ndarray]:
    entries, pairs = screened.entries, len(screened.entries.pairs)
    block, blocks, choices = entries.position[screened.index] // BLOCK, blocks_in(pairs), np.log(sizes).sum()
    moments, sums = np.zeros((1, len(SLOPES))), np.zeros((1, len(sizes), sizes[0]), np.int32)
    reach, found = reach_of(entries.fingerprint.layout) // BLOCK, []
    for first in range(0, blocks, _SEGMENT):
        count, part = min(_SEGMENT, blocks - first), slice(*block.searchsorted([first, first + _SEGMENT]))
        chosen, own = screened[part], block[part] - first
        running = np.cumsum(np.vstack([moments[-1:], entries.moments[entries.table[chosen.index]]]), axis=0)
        moments = np.vstack([moments[-reach:], running[own.searchsorted(np.arange(count), "right")]])
        sums = np.concatenate([sums[-reach:], block_scores(chosen, own, count)])
        for row in range(len(sums) - count, len(sums)):
            sums[row] += sums[row - 1]
        origin = first + count + 1 - len(sums)  # the block at which the first row of the sums stands
        rows = _windows(len(sums) - count, len(sums), reach)
        spent = moments[rows[:, 1]] - moments[rows[:, 0]] + _SLOPE_COSTS
        logs, leaders = window_odds(sums, sizes, rows, spent, SLOPES, choices + _HOPELESS * math.log(2))
        kept = logs > -np.inf
        found.append((rows[kept] + origin, (logs[kept] - choices) / math.log(2), leaders[kept]))
    windows, odds, leaders = map(np.concatenate, zip(*found, strict=True))
    return _distinct(windows, odds, leaders, pairs), sums[-1]


@lru_cache(maxsize=256)
def _windows(first: int, stop: int, longest: int) -> np.ndarray:
    """(windows, 2): those that end at the rows from `first` on. Windows of one length are an eighth of it apart."""
    ends, lengths = np.arange(first, stop)[:, None], _LENGTHS[: _LENGTHS.searchsorted(longest, "right")]
    chosen = (ends >= lengths) & ((ends % np.maximum(1, lengths // 8) == 0) | (ends == stop - 1) | (ends == lengths))
    rows, columns = chosen.nonzero()
    return np.column_stack([rows + first - lengths[columns], rows + first])


def _distinct(windows: np.ndarray, odds: np.ndarray, leaders: np.ndarray, pairs: int) -> list[Peak]:
    """The best window, then the best that says something new, and so on while they are not hopeless.

    A window that overlaps a peak is new if it is clearly marked and half of its leading values are not the peak's. That
    finds an author who wrote beside another, or between two passages of another.
    """
    # Every place is as likely as any other, and there are fewer long windows than short ones.
    odds = (odds + np.log2(np.diff(windows)[:, 0] / blocks_in(pairs)) - _LENGTH_BITS).round(6)
    peaks: list[Peak] = []
    beside = np.zeros(len(odds), bool)  # overlapping a peak
    order, known, new = np.argsort(-odds, kind="stable"), np.zeros(leaders.shape, bool), np.ones(len(odds), bool)
    for best in order[odds[order] >= _UNLIKELY].tolist():
        if not new[best]:
            continue
        if odds[best] < 0 and len(peaks) >= 3 + pairs // _PAIRS_A_PEAK:
            break
        near = _overlapping(windows, *windows[best])
        peaks.append(Peak(windows, odds, best, pairs, overlaps=bool(beside[best])))
        beside[near] = True
        known[near] |= leaders[near] == leaders[best]
        new[near] &= (odds[near] >= _CLEAR) & (2 * known[near].sum(axis=1) <= leaders.shape[1])
    return peaks


def _overlapping(windows: np.ndarray, start: int, stop: int) -> np.ndarray:
    first, last = windows[:, 1].searchsorted([start + 1, stop + _LENGTHS[-1]])
    return first + np.flatnonzero(windows[first:last, 0] < stop)


def _quantiles(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    masses = np.bincount(values - values.min(), weights).cumsum()
    return values.min() + masses.searchsorted(masses[-1] * np.array([0.2, 0.5, 0.8]))
