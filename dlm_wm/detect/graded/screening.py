"""A quick look at the whole of a text, to choose the few windows that deserve an exact test.

Scores are kept as running sums over blocks of pairs, so that every window of blocks costs one subtraction a value.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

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
_PAIRS_A_PEAK = 1000  # of text, for each further peak with odds against it
_TEMPER = 0.7  # of the odds, where they weigh a peak's edges: a wrong payload leads in some of its windows
_HOPELESS = -8  # bits by which a window's best payload falls short of the number of payloads


class Peak(NamedTuple):
    """A place where a passage may be."""

    windows: list[range]  # of pairs: the likeliest edges, and then others that the scores allow
    odds: float  # log2 of the odds that there is a passage here, if the text was as likely as not to have one


def blind_peaks(entries: Entries) -> list[Peak]:
    """Best first. Only the fragments' pairs are seen, as the seal's test requires."""
    screened, sizes = _screened(entries), 1 << np.array(entries.fingerprint.layout.widths)
    return _peaks(screened[screened.part < entries.scorer.fragments], sizes, Selection.value_scores)


def listed_peaks(entries: Entries, codewords: Codewords) -> list[Peak]:
    """As `blind_peaks`, for a few payloads, by all of their parts."""

    def block_scores(selection: Selection, block: np.ndarray, blocks: int) -> np.ndarray:
        return selection.payload_scores(codewords, block, blocks)[:, None]

    return _peaks(_screened(entries), np.array([len(codewords.values)]), block_scores)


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
) -> list[Peak]:
    entries, pairs = screened.entries, len(screened.entries.pairs)
    block, blocks, choices = entries.position[screened.index] // BLOCK, blocks_in(pairs), np.log(sizes).sum()
    moments, sums = np.zeros((1, len(SLOPES))), np.zeros((1, len(sizes), sizes[0]), np.int32)
    reach, windows, odds = reach_of(entries.fingerprint.layout) // BLOCK, [], []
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
        spent = moments[rows[:, 1]] - moments[rows[:, 0]]
        found = window_odds(sums, sizes, rows, spent, SLOPES, choices + _HOPELESS * math.log(2))
        windows.append(rows[found > -np.inf] + origin)
        odds.append((found[found > -np.inf] - choices) / math.log(2))
    return _apart(np.concatenate(windows), np.concatenate(odds), pairs)


@lru_cache(maxsize=256)
def _windows(first: int, stop: int, longest: int) -> np.ndarray:
    """(windows, 2): those that end at the rows from `first` on. Windows of one length are an eighth of it apart."""
    ends, lengths = np.arange(first, stop)[:, None], _LENGTHS[: _LENGTHS.searchsorted(longest, "right")]
    chosen = (ends >= lengths) & ((ends % np.maximum(1, lengths // 8) == 0) | (ends == stop - 1) | (ends == lengths))
    rows, columns = chosen.nonzero()
    return np.column_stack([rows + first - lengths[columns], rows + first])


def _apart(windows: np.ndarray, odds: np.ndarray, pairs: int) -> list[Peak]:
    """The best window, then the best that does not overlap it, and so on while they are not hopeless."""
    # Every place is as likely as any other, and there are fewer long windows than short ones.
    odds = (odds + np.log2(np.diff(windows)[:, 0] / blocks_in(pairs)) - _LENGTH_BITS).round(6)
    taken, peaks, order = bytearray(blocks_in(pairs)), [], np.argsort(-odds, kind="stable")
    for (start, stop), each in zip(windows[order].tolist(), odds[order].tolist(), strict=True):
        if each < 0 and len(peaks) >= 3 + pairs // _PAIRS_A_PEAK:
            break
        if taken.find(1, start, stop) < 0:
            taken[start:stop] = b"\1" * (stop - start)
            near = slice(*windows[:, 1].searchsorted([start + 1, stop + _LENGTHS[-1]]))
            shared = np.minimum(windows[near, 1], stop) - np.maximum(windows[near, 0], start)
            alike = (2 * shared >= stop - start) | (2 * shared >= np.diff(windows[near])[:, 0])
            weights = np.exp2(_TEMPER * (odds[near][alike] - each).clip(max=0))
            starts, stops = (_quartiles(edges, weights) * BLOCK for edges in windows[near][alike].T)
            edges = [(starts[1], stops[1]), (starts[0], stops[2]), (starts[2], stops[0]), (start * BLOCK, stop * BLOCK)]
            found = dict.fromkeys(range(a, min(b, pairs)) for a, b in edges if a < b)
            peaks.append(Peak(list(found), each))
    return peaks


def _quartiles(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    masses = np.bincount(values - values.min(), weights).cumsum()
    return values.min() + masses.searchsorted(masses[-1] * np.array([0.2, 0.5, 0.8]))
