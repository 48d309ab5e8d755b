"""Binomial tails in bits, so that strong evidence does not underflow. SciPy would double a cold start."""

import math

import numpy as np

SMALLEST_P = 1e-300


def evidence(matches: int, pairs: int, chance: float) -> float:
    """-log2 P[Binomial(pairs, chance) >= matches]."""
    if matches <= 0:
        return 0.0
    if matches > pairs:
        return math.inf
    last = min(pairs, int(max(matches, pairs * chance) + 8 * math.sqrt(pairs) + 60))  # later terms are below rounding
    k = np.arange(matches, last)
    steps = np.log((pairs - k) / (k + 1) * chance / (1 - chance))
    first = math.lgamma(pairs + 1) - math.lgamma(matches + 1) - math.lgamma(pairs - matches + 1)
    first += matches * math.log(chance) + (pairs - matches) * math.log1p(-chance)
    return max(0.0, -(first + float(np.logaddexp.reduce(np.cumsum(steps), initial=0.0))) / math.log(2))


def fewest_matches(bits: float, pairs: int, chance: float) -> int:
    """The fewest matches that give `bits` of evidence; pairs + 1 if none do."""
    low, high = 0, pairs + 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if evidence(middle, pairs, chance) >= bits else (middle + 1, high)
    return low


def p_value(bits: float) -> float:
    return max(SMALLEST_P, 2.0 ** -max(bits, 0.0))


def pair_bits(rate: np.ndarray | float, colors: int) -> tuple[np.ndarray, np.ndarray]:
    """What a holding and a failing pair say, in bits, for "pairs hold at this rate" against "by chance"."""
    return np.log2(rate * colors), np.log2((1 - rate) / (1 - 1 / colors))


def window_cost(length: int, pairs: int) -> float:
    """Bits paid for choosing a window. Over all windows of a text, 2**-cost sums to at most 1."""
    return math.log2(pairs * length * (1 + math.log(pairs)))
