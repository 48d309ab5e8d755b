"""Upper bounds on the matches of many candidate values at once."""

import sys
from importlib import import_module
from itertools import count

import numpy as np

from dlm_wm.detect.observations import Observations
from dlm_wm.scheme.layout import even_parts

COMPILE_ABOVE = 1 << 25  # candidate-pair tests. Below this NumPy is done before Numba has loaded.
_CHUNK = 2048  # pairs whose tables are held at once
_KERNELS = "dlm_wm.detect.kernels"
_texts = count()


def half_widths(width: int) -> list[int]:
    low = min(width, max(8, width - 8))
    return [low, width - low]


def note_new_text() -> None:
    """One short text is done before Numba has loaded. A process that reads a second is likely to read many."""
    if next(_texts) > 0:
        import_module(_KERNELS)


def count_all(observations: Observations) -> np.ndarray:
    """(2**width,): a bound for every value."""
    compiled = len(observations) << observations.width > COMPILE_ABOVE
    total = np.zeros(1 << observations.width, np.int32)
    for start in range(0, len(observations), _CHUNK):
        low, high = observations[start : start + _CHUNK].tables(half_widths(observations.width))
        total += count_tables(low, high, observations.limit(2), compiled)
    return total


def count_tables(low: np.ndarray, high: np.ndarray, limit: int, compiled: bool) -> np.ndarray:
    """uint16 bounds from the two tables of fewer than 2**16 pairs. Both ways give the same numbers."""
    return (count_compiled if compiled or _KERNELS in sys.modules else count_plainly)(low, high, limit)


def count_compiled(low: np.ndarray, high: np.ndarray, limit: int) -> np.ndarray:
    from dlm_wm.detect import kernels

    total = np.zeros((high.shape[1], low.shape[1]), np.uint16)
    kernels.count(low, high, limit, total)
    return total.ravel()


def count_plainly(low: np.ndarray, high: np.ndarray, limit: int) -> np.ndarray:
    total = np.zeros((high.shape[1], low.shape[1]), np.uint16)
    sums, counts = np.empty(total.shape, np.uint8), np.empty(total.shape, np.uint8)
    for start in range(0, len(low), 255):
        counts[:] = 0
        for one, other in zip(low[start : start + 255], high[start : start + 255, :, None], strict=True):
            np.less_equal(np.add(one, other, out=sums), limit, out=sums.view(bool))
            counts += sums
        total += counts
    return total.ravel()


def count_listed(observations: Observations, values: np.ndarray) -> np.ndarray:
    """(len(values),): a bound for each of a list of values of any width."""
    widths = even_parts(observations.width, -(-observations.width // 10))
    distinct, slot = np.unique(values, return_inverse=True)
    digits = [((distinct >> sum(widths[:i])) % (1 << width)).astype(np.intp) for i, width in enumerate(widths)]
    total = np.zeros(len(distinct), np.int32)
    for start in range(0, len(observations), 128):
        tables = [table.T.copy() for table in observations[start : start + 128].tables(widths)]
        for first in range(0, len(distinct), 4096):
            rows = [table[digit[first : first + 4096]] for table, digit in zip(tables, digits, strict=True)]
            sums = sum(rows[1:], rows[0])
            total[first : first + 4096] += (sums <= observations.limit(len(widths))).sum(axis=1, dtype=np.uint8)
    return total[slot]
