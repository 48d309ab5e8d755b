"""The inner loops of format 3. Each has a NumPy form for a process that does not load Numba, with the same result."""

import numpy as np

from dlm_wm.detect import jit
from dlm_wm.scheme.field import Q
from dlm_wm.scheme.graded import MIX_ROUNDS, digit_columns, rank_of
from dlm_wm.scheme.levels import CELL_BITS, LEVEL_OF_CELL, level_of

(_SHIFT_1, _TIMES_1), (_SHIFT_2, _TIMES_2) = ((np.uint64(shift), np.uint64(times)) for shift, times in MIX_ROUNDS)
_Q, _TO_CELL = np.uint64(Q), np.uint64(64 - CELL_BITS)
_AT_ONCE = 1 << 15  # scores in one NumPy step

# The digits (classes, 32); each entry's row of them, its word, its part and its table, all (n,); and the tables.
Columns = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _add_scores_plainly(
    entries: Columns, values: np.ndarray, offsets: np.ndarray, target: np.ndarray, out: np.ndarray
) -> None:
    digits, row, word, part, table, tables = entries
    for j in np.unique(part).tolist():
        columns, (chosen,) = digit_columns(values[j] if j < len(values) else np.zeros(1)), (part == j).nonzero()
        for at in np.array_split(chosen, 1 + len(chosen) * out.shape[1] // _AT_ONCE):
            own = digits[row[at]]
            demand = (own[:, columns[:, 0]] + own[:, columns[:, 1]] + own[:, columns[:, 2]]) % _Q
            scores = tables[table[at, None], level_of(rank_of(demand ^ offsets[j] ^ word[at, None]))]
            for each in np.unique(target[at]).tolist():
                out[each] += scores[target[at] == each].sum(axis=0, dtype=np.int32)


@jit.compiled_form_of(_add_scores_plainly)
def add_scores(entries: Columns, values: np.ndarray, offsets: np.ndarray, target: np.ndarray, out: np.ndarray) -> None:
    """Add entry i's score under each of k codewords to out[target[i]], which is (k,) int32.

    values: (fragments, k) uint16. offsets: (parts, k) uint64. The parts beyond the fragments have the value 0.
    """
    digits, row, word, part, table, tables = entries
    size = out.shape[1]
    demands, inputs, cells = np.empty(1024, np.uint64), np.empty(size, np.uint64), np.empty(size, np.uint16)
    for i in range(len(row)):
        own, j, salt = digits[row[i]], part[i], word[i]
        if j < len(values):
            for high in range(64):
                upper = own[16 + (high & 7)] + own[24 + (high >> 3)]
                upper = upper - _Q if upper >= _Q else upper
                for low in range(16):
                    total = np.int64(upper + own[low])
                    demands[16 * high + low] = total - Q if total >= Q else total
            chosen = values[j]
            for k in range(size):
                inputs[k] = demands[chosen[k]]
        else:
            inputs[:] = own[0]
        offset = offsets[j]
        for k in range(size):
            x = inputs[k] ^ offset[k] ^ salt
            x = (x ^ (x >> _SHIFT_1)) * _TIMES_1
            cells[k] = (x ^ (x >> _SHIFT_2)) * _TIMES_2 >> _TO_CELL  # the mixer's last step leaves the top bits alone
        scores, totals = tables[table[i]], out[target[i]]
        for k in range(size):
            totals[k] += scores[LEVEL_OF_CELL[cells[k]]]


def _window_odds_plainly(
    sums: np.ndarray, sizes: np.ndarray, windows: np.ndarray, moments: np.ndarray, slopes: np.ndarray, least: float
) -> np.ndarray:
    odds = np.empty(len(windows))
    for at in np.array_split(np.arange(len(windows)), 1 + len(windows) * sums[0].size // (8 * _AT_ONCE)):
        scores = [sums[windows[at, 1], j, :size] - sums[windows[at, 0], j, :size] for j, size in enumerate(sizes)]
        tops = np.array([each.max(axis=1, initial=-(2**30)) for each in scores])
        ratios = tops.sum(axis=0)[:, None] * slopes - moments[at]
        best, slope = ratios.max(axis=1), slopes[ratios.argmax(axis=1)]
        high = best >= least
        for each, top in zip(scores, tops, strict=True):
            logs = (each[high] - top[high, None]) * slope[high, None]
            best[high] += np.log(np.where(logs > -8, np.exp(logs), 0).sum(axis=1))
        odds[at] = np.where(high, best, -np.inf)
    return odds


@jit.compiled_form_of(_window_odds_plainly)
def window_odds(
    sums: np.ndarray, sizes: np.ndarray, windows: np.ndarray, moments: np.ndarray, slopes: np.ndarray, least: float
) -> np.ndarray:
    """(windows,): ln of the likelihood ratios of all payloads added up, at the slope that suits the best one.

    sums: (blocks + 1, fragments, values), running sums of scores, of which fragment j has sizes[j].
    windows: (windows, 2), rows of sums. moments: (windows, slopes). -inf where the best payload is below `least`.
    """
    odds, tops = np.full(len(windows), -np.inf), np.empty(len(sizes), np.int32)
    decay = np.exp(-np.outer(slopes, np.arange(int(8 / slopes[0]) + 2)))
    for w in range(len(windows)):
        start, stop, total = windows[w, 0], windows[w, 1], 0
        for j in range(len(sizes)):
            before, after, top = sums[start, j], sums[stop, j], np.int32(-(2**30))
            for k in range(sizes[j]):
                top = max(top, np.int32(after[k] - before[k]))
            tops[j], total = top, total + top
        best, s = -np.inf, 0
        for each in range(len(slopes)):
            if total * slopes[each] - moments[w, each] > best:
                best, s = total * slopes[each] - moments[w, each], each
        if best >= least:
            for j in range(len(sizes)):
                before, after, mass, reach = sums[start, j], sums[stop, j], 0.0, 8 / slopes[s]
                for k in range(sizes[j]):
                    deficit = tops[j] - after[k] + before[k]
                    if deficit < reach:
                        mass += decay[s, deficit]
                best += np.log(mass)
            odds[w] = best
    return odds
