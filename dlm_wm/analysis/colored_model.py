"""How many pairs name an identity under key formats 1 and 2, where a pair only holds or fails."""

import math

import numpy as np
from scipy import stats

from dlm_wm.analysis import paper
from dlm_wm.detect.colored.posterior import NAME_BELOW, any_wrong, chance_of, rate_grid, wrong_odds
from dlm_wm.scheme.layout import TABULATED, Layout


def pairs_needed(layout: Layout, error_rate: float, confidence: float, fpr: float, most: int) -> int | None:
    """None if `most` are too few."""
    trials = int(np.clip(30 / (1 - confidence), 2000, 20_000))
    if 1 - error_rate <= 1 / layout.colors:
        return None

    def enough(pairs: int) -> bool:
        return pairs > most or modelled_success(layout, pairs, error_rate, fpr, trials) >= confidence

    needed = paper.least(enough, layout.payload // int(math.log2(layout.colors)) or 1)
    return needed if needed <= most else None


def modelled_success(layout: Layout, pairs: int, error_rate: float, fpr: float, trials: int) -> float:
    """How often the detector's own rule names the identity, if each wrong value matches pairs at random."""
    rng, chance, count = np.random.default_rng(0), 1 / layout.colors, len(layout.widths)
    trials = max(1000, min(trials, 200_000 // count))
    sizes = rng.multinomial(pairs, np.full(count, 1 / count), trials)
    matches = rng.binomial(sizes, 1 - error_rate)
    significant = stats.binom.sf(matches.sum(axis=1) - 1, pairs, chance) <= fpr / 2 ** (layout.payload + 1)
    if not significant.any():
        return 0.0

    gain, loss = rate_grid(layout.colors)
    own = matches[:, None] * gain + (sizes - matches)[:, None] * loss
    widths = np.broadcast_to(layout.widths, sizes.shape)
    rivals = np.broadcast_to(np.array(layout.widths, float), own.shape).copy()  # their expectation, for wide fragments
    for size in np.unique(sizes) if layout.widths[0] <= TABULATED else ():
        where = np.nonzero(sizes == size)
        counts = np.arange(int(size * chance / 2), min(size, int(size * chance + 4 * math.sqrt(size) + 8)) + 1)
        histograms = rng.poisson((2.0 ** widths[where] - 1)[:, None] * stats.binom.pmf(counts, size, chance))
        bits = counts * gain + (size - counts) * loss
        top = bits.max(axis=1)
        rivals[where[0], :, where[1]] = top + np.log2(histograms @ np.exp2(bits.T - top) + 1e-300)
    errors = chance_of(any_wrong(layout, wrong_odds(layout, own, rivals)))
    return float((significant & (errors < NAME_BELOW)).mean())
