"""Exact tails in bits, so that strong evidence does not underflow. SciPy would double a cold start."""

import math
from functools import lru_cache

import numpy as np

PLAIN_WEIGHT = 4  # among weighted pairs, one of this weight holds as often as an average pair does
MOST_WEIGHT = 7
_NEGLIGIBLE = 1e-20


@lru_cache(maxsize=4096)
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


def evidence_of(held: np.ndarray, weights: np.ndarray | None, chance: float) -> float:
    if weights is None:
        return evidence(int(held.sum()), len(held), chance)
    return weighted_evidence(int(weights[held].sum()), np.bincount(weights), chance)


def weighted_evidence(score: int, counts: np.ndarray, chance: float) -> float:
    """-log2 P[the weights of the pairs that hold add up to `score` or more], with counts[w] pairs of weight w.

    The binomials are convolved at a tilt that moves their mean to the score, so that no term that matters underflows.
    Any tilt gives the same result. The mass of the terms that are dropped is added to the tail.
    """
    levels = [(weight, count) for weight, count in enumerate(counts.tolist()) if weight and count]
    if score <= 0 or score > sum(weight * count for weight, count in levels):
        return 0.0 if score <= 0 else math.inf
    odds, low, high = chance / (1 - chance), 0.0, 16.0
    for _ in range(18):
        tilt = (low + high) / 2
        mean = sum(weight * count / (1 + math.exp(-tilt * weight) / odds) for weight, count in levels)
        low, high = (tilt, high) if mean < score else (low, tilt)

    mass, least, dropped, scale = np.ones(1), 0, 0.0, -low * score
    for weight, count in levels:
        k = np.arange(count)
        logs = np.append(0, np.cumsum(np.log((count - k) / (k + 1) * odds) + low * weight))
        terms = np.exp(logs - logs.max())
        scale += count * math.log1p(-chance) + logs.max() + math.log(terms.sum())
        kept = np.flatnonzero(terms > _NEGLIGIBLE)
        spread = np.zeros((kept[-1] - kept[0]) * weight + 1)
        spread[::weight] = terms[kept[0] : kept[-1] + 1] / terms.sum()
        mass, least = np.convolve(mass, spread), least + kept[0] * weight
        dropped += (count + 1 - len(kept)) * _NEGLIGIBLE
    excess = np.arange(len(mass)) + least - score
    tail = mass[excess >= 0] @ np.exp(-low * excess[excess >= 0]) + dropped
    return max(0.0, -float(scale + math.log(tail)) / math.log(2))


def fewest_matches(bits: float, pairs: int, chance: float) -> int:
    """The fewest matches that give `bits` of evidence; pairs + 1 if none do."""
    low, high = 0, pairs + 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if evidence(middle, pairs, chance) >= bits else (middle + 1, high)
    return low


def pair_bits(
    rate: np.ndarray | float, colors: int, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """What a holding and a failing pair say, in bits, for "pairs hold at this rate" against "by chance".

    A weighted pair's log-odds of holding exceed those of chance in proportion to its weight.
    """
    if weights is None:
        return np.log2(rate * colors), np.log2((1 - rate) / (1 - 1 / colors))
    ratio = (rate / (1 - rate) * (colors - 1)) ** (weights / PLAIN_WEIGHT)
    loss = -np.log2(1 + (ratio - 1) / colors)
    return np.log2(ratio) + loss, loss
