"""The paper's formulas for the pairs that an identity needs. They count a wrong pair as missing, not as misleading."""

import math
from collections.abc import Callable

from scipy import stats


def least(enough: Callable[[int], bool], start: int = 1) -> int:
    """The least number from `start` on that is enough, if all larger ones are too."""
    low, high = start - 1, start
    while not enough(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def success(pairs: int, widths: tuple[int, ...], error_rate: float) -> float:
    """The chance that every fragment gets as many right pairs as it has bits, taking fragments as independent."""
    return math.prod(stats.binom.sf([width - 1 for width in widths], pairs, (1 - error_rate) / len(widths)))


def exact_pairs(widths: tuple[int, ...], error_rate: float, confidence: float) -> int:
    """N*."""
    return least(lambda pairs: success(pairs, widths, error_rate) >= confidence)


def normal_pairs(widths: tuple[int, ...], error_rate: float, confidence: float) -> int:
    """The normal approximation, with the factor 1/(1-p)**2 that the paper's table needs and its formula lacks."""
    rate, z = (1 - error_rate) / len(widths), stats.norm.ppf(confidence ** (1 / len(widths)))
    spread = z * math.sqrt(rate * (1 - rate))
    return math.ceil(((spread + math.sqrt(spread**2 + 4 * max(widths) * rate)) / (2 * rate)) ** 2)


def poisson_pairs(widths: tuple[int, ...], error_rate: float, confidence: float) -> int:
    """v λ* / (1-p). A Poisson count reaches m when its mean exceeds a Gamma(m) variable, so λ* is that quantile."""
    mean = stats.gamma.ppf(confidence ** (1 / len(widths)), max(widths))
    return math.ceil(len(widths) * mean / (1 - error_rate))
