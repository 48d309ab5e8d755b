"""Upper bounds on the scores of many candidate values at once. A score is the weight of the pairs that hold."""

from collections.abc import Iterator

import numpy as np

from dlm_wm.detect import jit
from dlm_wm.detect.colored.recovery.observations import Observations
from dlm_wm.scheme.layout import even_parts

_CHUNK = 1024  # pairs whose tables are held at once


def count_all(observations: Observations) -> np.ndarray:
    """(2**width,): a bound for every value."""
    jit.note_work(len(observations) << observations.width)
    total = np.zeros(1 << observations.width, np.int32)
    for part in observations.chunks(_CHUNK):
        add_counts(*part.half_tables(), part.limit(2), part.weight, total)
    return total


def _add_counts_plainly(low: np.ndarray, high: np.ndarray, limit: int, weight: np.ndarray, total: np.ndarray) -> None:
    for first in range(0, len(low), 32):
        counts = np.zeros((high.shape[1], low.shape[1]), np.uint8)
        for i in range(first, min(first + 32, len(low))):
            counts += (low[i] + high[i, :, None] <= limit).view(np.uint8) * weight[i]
        total += counts.ravel()


@jit.compiled_form_of(_add_counts_plainly)
def add_counts(low: np.ndarray, high: np.ndarray, limit: int, weight: np.ndarray, total: np.ndarray) -> None:
    """From the two tables. A byte holds the weight of 32 pairs, and each pass over the bytes adds four."""
    size, top, none = low.shape[1], np.uint8(limit), np.uint8(0)
    counts = np.empty(size, np.uint8)
    for first in range(0, len(low), 32):
        last = min(first + 32, len(low)) - 1
        for h in range(high.shape[1]):
            counts[:] = 0
            for i in range(first, last + 1, 4):
                j, m, n = min(i + 1, last), min(i + 2, last), min(i + 3, last)
                a, b, c, d = high[i, h], high[j, h], high[m, h], high[n, h]
                p, q = weight[i], weight[j] if j > i else none
                r, s = weight[m] if m > j else none, weight[n] if n > m else none
                for k in range(size):
                    counts[k] += (
                        (p if np.uint8(low[i, k] + a) <= top else none)
                        + (q if np.uint8(low[j, k] + b) <= top else none)
                        + (r if np.uint8(low[m, k] + c) <= top else none)
                        + (s if np.uint8(low[n, k] + d) <= top else none)
                    )
            row = total[h * size : (h + 1) * size]
            for k in range(size):
                row[k] += counts[k]


def count_listed(observations: Observations, values: np.ndarray) -> np.ndarray:
    """(len(values),): a bound for each of a list of values of any width."""
    distinct, slot = np.unique(values, return_inverse=True)
    total = np.zeros(len(distinct), np.int32)
    for part in observations.chunks(128):
        for start, held in zip(range(0, len(distinct), 4096), listed_hits(part, distinct, 4096), strict=True):
            total[start : start + 4096] += (held.view(np.uint8) * part.weight).sum(axis=1, dtype=np.uint16)
    return total[slot]


def listed_hits(observations: Observations, values: np.ndarray, at_once: int) -> Iterator[np.ndarray]:
    """(at_once, pairs) for each run of values: the pairs that hold, and a few more."""
    widths = even_parts(observations.width, -(-observations.width // 8))
    tables = [table.T.copy() for table in observations.tables(widths)]
    for start in range(0, len(values), at_once):
        some = values[start : start + at_once].astype(np.intp)
        rows = [table[(some >> sum(widths[:i])) % len(table)] for i, table in enumerate(tables)]
        yield sum(rows[1:], rows[0]) <= observations.limit(len(widths))


def _highest_plainly(scores: np.ndarray, size: int) -> np.ndarray:
    level = np.partition(scores, -size)[-size]
    above = np.flatnonzero(scores > level)
    return np.sort(np.concatenate([above, np.flatnonzero(scores == level)[: size - len(above)]]))


@jit.compiled_form_of(_highest_plainly)
def highest(scores: np.ndarray, size: int) -> np.ndarray:
    """The places of the `size` highest scores, in order of place. Of equal scores, the first are taken."""
    level, beyond, above = scores[0], scores[0], 0
    for k in range(len(scores)):
        level, beyond = min(level, scores[k]), max(beyond, scores[k])
    low, high = int(level), int(beyond) + 1
    while high - low > 1:
        middle, count = np.int32((low + high) // 2), np.int32(0)
        for k in range(len(scores)):
            count = np.int32(count + (scores[k] >= middle))
        low, high, above = (int(middle), high, above) if count >= size else (low, int(middle), int(count))
    places, ties, done = np.empty(size, np.int64), size - above, 0
    for k in range(len(scores)):
        if scores[k] > low or (ties and scores[k] == low):
            places[done] = k
            ties, done = ties - (scores[k] == low), done + 1
    return places
