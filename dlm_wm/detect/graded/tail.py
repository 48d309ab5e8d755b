"""The distribution of a sum of table scores, for pairs that carry no mark."""

import math

import numpy as np

from dlm_wm.scheme.levels import CHANCES, UNITS_PER_BIT

# A mark of strength s makes a score x likelier by exp(slope * x), where slope = s * ln 2 / UNITS_PER_BIT. At s = 1 the
# table is its true log-likelihood ratio. A text's strength is unknown, so the searches try these.
SLOPES = np.array([0.06, 0.12, 0.22, 0.35, 0.5, 0.7, 0.9, 1.15, 1.5, 2.0, 3.0, 5.0]) * math.log(2) / UNITS_PER_BIT
_STEEPEST = 30.0  # a slope at which all of a table's mass is on its highest score
_ROUNDING = 1e-13  # more than the Fourier transforms can lose, out of a total mass of 1
_AT_ONCE = 32  # tables
_NEGLIGIBLE = 1e-18  # of a frequency. Further tables can only make it smaller.


def log_moments(tables: np.ndarray) -> np.ndarray:
    """(tables, slopes): ln E exp(slope * score). slope * score minus this is a log-likelihood ratio."""
    top = tables.max(axis=1)[:, None]
    return top * SLOPES + np.log(np.exp((tables - top)[:, None] * SLOPES[:, None]) @ CHANCES)


def table_evidence(score: int, tables: np.ndarray, counts: np.ndarray) -> float:
    """-log2 P[sum >= score], for independent pairs of which counts[k] have the table tables[k] over the levels.

    A score at or below the mean gets 0. Otherwise the distributions are convolved by a Fourier transform, after an
    exponential tilt that moves their mean to the score, so that no term that matters underflows. Any tilt gives the
    same result. The transform's wrap-around and the allowance for rounding can only raise the tail.
    """
    tables, counts = tables[counts > 0].astype(np.int64), counts[counts > 0]
    if score <= counts @ (tables @ CHANCES):
        return 0.0
    top = tables.max(axis=1)
    deficits, allowed = top[:, None] - tables, int(counts @ top) - score  # the sum of deficits must be at most this
    if allowed <= 0:
        return math.inf if allowed else float(-counts @ np.log2((deficits == 0) @ CHANCES))

    slope, variance = _tilt(deficits, counts, allowed)
    tilted = CHANCES * np.exp(-slope * deficits)
    totals = tilted.sum(axis=1)
    size = 1 << math.ceil(math.log2(max(16 * math.sqrt(variance), 28 / slope) + 2 * deficits.max() + 1))
    spectrum = _spectrum(tilted / totals[:, None], deficits, counts, size)
    below = np.arange(min(size, allowed + 1))
    tail = np.fft.irfft(spectrum)[(allowed - below) % size] @ np.exp(-slope * below) + _ROUNDING
    return max(0.0, -float(counts @ np.log(totals) + slope * allowed + math.log(tail)) / math.log(2))


def _spectrum(chances: np.ndarray, deficits: np.ndarray, counts: np.ndarray, size: int) -> np.ndarray:
    """The real Fourier transform of the sum's distribution. Frequencies that have died out are skipped."""
    spectrum, live = np.ones(size // 2 + 1, complex), np.arange(size // 2 + 1)
    for first in range(0, len(counts), _AT_ONCE):
        part = slice(first, first + _AT_ONCE)
        times, width = counts[part], int(deficits[part].max()) + 1
        cells = deficits[part] + width * np.arange(len(times))[:, None]
        masses = np.bincount(cells.ravel(), chances[part].ravel(), width * len(times)).reshape(-1, width)
        if len(live) * width > 4 * size:
            spectra = np.fft.rfft(masses, size)[:, live]
        else:
            spectra = masses @ np.exp(-2j * np.pi / size * (np.outer(np.arange(width), live) % size))
        spectra[times > 1] **= times[times > 1, None]
        spectrum[live] *= spectra.prod(axis=0)
        live = live[np.abs(spectrum[live]) > _NEGLIGIBLE]
    return spectrum


def _tilt(deficits: np.ndarray, counts: np.ndarray, mean: float) -> tuple[float, float]:
    """A slope at which the sum of the deficits has about this mean, and the sum's variance there.

    It is Newton's method, kept within bounds. The slope is at least one over the standard deviation, which keeps the
    transform short.
    """
    low, high, slope = 0.0, _STEEPEST, float(SLOPES[5])
    for _ in range(60):
        tilted = CHANCES * np.exp(-slope * deficits)
        tilted /= tilted.sum(axis=1, keepdims=True)
        means = (tilted * deficits).sum(axis=1)
        excess, variance = counts @ means - mean, counts @ ((tilted * deficits**2).sum(axis=1) - means**2) + 1e-9
        if excess**2 < variance / 4:
            break
        low, high = (slope, high) if excess > 0 else (low, slope)
        slope = step if low < (step := slope + excess / variance) < high else (low + high) / 2
    return max(slope, min(1.0, variance**-0.5)), variance
