"""The inner loops of format 3. Each has a NumPy form for a process that does not load Numba, with the same result."""

import numpy as np

from dlm_wm.detect import jit
from dlm_wm.scheme.field import Q
from dlm_wm.scheme.graded import MIX_ROUNDS, digit_columns, rank_of
from dlm_wm.scheme.levels import CELL_BITS, LEVEL_OF_CELL, level_of

(_SHIFT_1, _TIMES_1), (_SHIFT_2, _TIMES_2) = ((np.uint64(shift), np.uint64(times)) for shift, times in MIX_ROUNDS)
_Q, _TO_CELL = np.uint64(Q), np.uint64(64 - CELL_BITS)
_AT_ONCE = 1 << 15  # scores in one NumPy step
_ONE, _HALVINGS = 1 << 20, 1024 / np.log(2)  # in fixed point: a ratio of 1, and the halvings in a nat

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
    size, in_order = out.shape[1], True
    for j in range(len(values)):
        for k in range(size):
            in_order &= values[j, k] == k
    demands, picked, cells = np.empty(1024, np.int64), np.empty(size, np.int64), np.empty(size, np.uint32)
    by_cell = np.empty(len(LEVEL_OF_CELL), np.int32)
    for cell in range(len(by_cell)):
        by_cell[cell] = tables[0, LEVEL_OF_CELL[cell]]
    signed = digits.view(np.int64)
    for i in range(len(row)):
        own, j, offset, inputs = signed[row[i]], part[i], offsets[part[i]], picked
        if j >= len(values):
            picked[:] = own[0]
        else:
            for high in range(8):
                upper = demands[128 * high : 128 * high + 128]
                for middle in range(8):
                    base = own[16 + middle] + own[24 + high]
                    base = base - Q if base >= Q else base
                    for low in range(16):
                        total = base + own[low]
                        upper[16 * middle + low] = total - Q if total >= Q else total
            if in_order:
                inputs = demands
            else:
                for k in range(size):
                    picked[k] = demands[values[j, k]]
        pair_word = word[i]
        for k in range(size):
            x = np.uint64(inputs[k]) ^ offset[k] ^ pair_word
            x = (x ^ (x >> _SHIFT_1)) * _TIMES_1
            cells[k] = (x ^ (x >> _SHIFT_2)) * _TIMES_2 >> _TO_CELL  # the mixer's last step leaves the top bits alone
        scores, totals = tables[table[i]], out[target[i]]
        if table[i] == 0:  # as always with no proxy
            for k in range(size):
                totals[k] += by_cell[cells[k]]
        else:
            for k in range(size):
                totals[k] += scores[LEVEL_OF_CELL[cells[k]]]


def _least_sums_plainly(first: np.ndarray, second: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    # The sum at (i, k) is among the least only if (i + 1) * (k + 1) is at most `size`.
    taken = np.minimum(len(first), size // np.arange(1, len(second) + 1))
    i, k = np.arange(taken.sum()) - np.repeat(taken.cumsum() - taken, taken), np.repeat(np.arange(len(second)), taken)
    order = (first[i] + second[k]).argsort(kind="stable")[:size]
    return i[order], k[order]


@jit.compiled_form_of(_least_sums_plainly)
def least_sums(first: np.ndarray, second: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The `size` least of all first[i] + second[k] in order, as the arrays i and k. Both inputs must be ascending."""
    size = min(size, len(first) * len(second))
    i, k, used = np.empty(size, np.int64), np.empty(size, np.int64), np.zeros(len(second), np.int64)
    done, level = 0, first[0] + second[0]
    while done < size:
        following = 1 << 60
        for column in range(len(second)):
            row = used[column]
            while row < len(first) and done < size and first[row] + second[column] == level:
                i[done], k[done], row, done = row, column, row + 1, done + 1
            used[column] = row
            if row < len(first):
                following = min(following, first[row] + second[column])
            if row == 0:
                break  # and no later column has begun either
        level = following
    return i, k


def _window_odds_plainly(
    sums: np.ndarray, sizes: np.ndarray, windows: np.ndarray, moments: np.ndarray, slopes: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    odds, leaders = np.empty(len(windows)), np.zeros((len(windows), len(sizes)), np.int16)
    for at in np.array_split(np.arange(len(windows)), 1 + len(windows) * sums[0].size // (8 * _AT_ONCE)):
        scores = [sums[windows[at, 1], j, :size] - sums[windows[at, 0], j, :size] for j, size in enumerate(sizes)]
        tops = np.array([each.max(axis=1) for each in scores])
        ratios = tops.sum(axis=0)[:, None] * slopes - moments[at]
        best, rate = ratios.max(axis=1), (slopes[ratios.argmax(axis=1)] * _HALVINGS).astype(np.int32)
        high = best >= least
        for each, top in zip(scores, tops, strict=True):
            halvings = np.minimum((top[high, None] - each[high]) * rate[high, None] + 512 >> 10, 31)
            best[high] += np.log((_ONE >> halvings).sum(axis=1) / _ONE)
        odds[at] = np.where(high, best, -np.inf)
        leaders[at[high]] = np.array([each[high].argmax(axis=1) for each in scores]).T
    return odds, leaders


@jit.compiled_form_of(_window_odds_plainly)
def window_odds(
    sums: np.ndarray, sizes: np.ndarray, windows: np.ndarray, moments: np.ndarray, slopes: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each window, about ln of the likelihood ratios of all payloads added up; and its best payload's values.

    sums: (blocks + 1, fragments, values), running sums of scores, of which fragment j has sizes[j].
    windows: (windows, 2), rows of sums. moments: (windows, slopes). -inf where the best payload is below `least`.
    The slope is that which suits the best payload. Ratios are rounded to powers of two, for integer loops.
    """
    odds, tops, scores = np.full(len(windows), -np.inf), np.empty(len(sizes), np.int32), np.empty_like(sums[0])
    leaders = np.zeros((len(windows), len(sizes)), np.int16)
    for w in range(len(windows)):
        total = 0
        for j in range(len(sizes)):
            before, after, own, top = sums[windows[w, 0], j], sums[windows[w, 1], j], scores[j], np.int32(-(2**30))
            for k in range(sizes[j]):
                own[k] = score = np.int32(after[k] - before[k])
                top = max(top, score)
            tops[j], total = top, total + int(top)
        best, rate = -np.inf, np.int32(0)
        for s in range(len(slopes)):
            if total * slopes[s] - moments[w, s] > best:
                best, rate = total * slopes[s] - moments[w, s], np.int32(slopes[s] * _HALVINGS)
        if best >= least:
            for j in range(len(sizes)):
                own, top, mass, leader = scores[j], tops[j], np.uint32(0), np.int32(sizes[j])
                for k in range(sizes[j]):
                    halvings = np.uint32(np.uint32(np.uint32(top - own[k]) * np.uint32(rate)) + 512) >> np.uint32(10)
                    mass = np.uint32(mass + (np.uint32(_ONE) >> min(np.uint32(halvings), np.uint32(31))))
                    leader = min(leader, np.int32(k) if own[k] == top else np.int32(1 << 14))
                best, leaders[w, j] = best + np.log(mass / _ONE), leader
            odds[w] = best
    return odds, leaders
