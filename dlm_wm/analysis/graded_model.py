"""How many pairs name an identity under key format 3.

A text's pairs are modelled as keyed draws. One number, the *freedom*, says how much choice the model had: at 0 none,
at 1 as much as the detector's default table expects, and beyond that more.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from dlm_wm.analysis import paper
from dlm_wm.detect.graded.power import chance_named
from dlm_wm.scheme.layout import Layout
from dlm_wm.scheme.levels import CHANCES, DEFAULT_TABLE, EDGES

_FORCED = 0.62  # of the tokens, at freedom 1
# Of the others, the shares that were drawn among each number of equally likely tokens.
_SHARES, _CHOICES = np.array([0.45, 0.32, 0.18, 0.05]), np.array([2, 5, 14, 50])
_MOST_FREEDOM = 1000
_QUANTILES = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)


@dataclass(frozen=True)
class GradedText:
    """Marked text, of whose pairs a share `intact` has survived edits."""

    freedom: float
    intact: float = 1.0

    @classmethod
    def holding(cls, share: float, colors: int) -> "GradedText":
        """The text in which this share of the pairs holds."""
        return cls._where(lambda text: 1 - float(text.below(1 - 1 / colors)), share)

    @classmethod
    def with_evidence(cls, bits: float, pairs: float) -> "GradedText":
        """The text in which so many pairs give so much evidence."""
        return cls._where(lambda text: text.evidence(pairs)[0], bits)

    @classmethod
    def _where(cls, measure: Callable[["GradedText"], float], value: float) -> "GradedText":
        value = min(max(value, measure(cls(0))), measure(cls(_MOST_FREEDOM)))
        return cls(optimize.brentq(lambda freedom: measure(cls(freedom)) - value, 0, _MOST_FREEDOM))

    def below(self, u: float | np.ndarray) -> np.ndarray:
        """The share of pairs whose u is below this. The winner among c equal choices has the largest of c uniforms."""
        drawn = self.intact * (1 - _FORCED**self.freedom)
        return (1 - drawn) * u + drawn * (np.asarray(u)[..., None] ** (1 + (_CHOICES - 1) * self.freedom) @ _SHARES)

    def evidence(self, pairs: float) -> tuple[float, float]:
        """The mean and the standard deviation, in bits, by the saddle-point approximation of the score's tail."""
        scores, chances = DEFAULT_TABLE.astype(float), np.diff(self.below(EDGES))
        mean, variance = _moments(scores, chances)
        mean = min(mean, scores.max() - 1e-3)
        if mean <= scores @ CHANCES + 1e-9:
            return 0.0, 0.0

        def tilted(tilt: float) -> tuple[float, float]:
            return _moments(scores, special.softmax(tilt * scores + np.log(CHANCES)))

        tilt = optimize.brentq(lambda tilt: tilted(tilt)[0] - mean, 0, 100)
        exponent = pairs * (tilt * mean - special.logsumexp(tilt * scores, b=CHANCES))
        nats = exponent + 0.5 * math.log1p(2 * math.pi * pairs * tilt**2 * tilted(tilt)[1])
        return nats / math.log(2), tilt * math.sqrt(pairs * variance) / math.log(2)

    def pairs_needed(self, layout: Layout, confidence: float, fpr: float, most: int) -> int | None:
        """None if `most` are too few."""

        def enough(pairs: int) -> bool:
            mean, deviation = self.evidence(pairs)
            grid = mean + deviation * np.linspace(-4, 4, 65)
            chances = [chance_named(layout, max(bits, 0.0), fpr) for bits in grid]
            return bool(np.interp(mean + deviation * _QUANTILES, grid, chances).mean() >= confidence)

        return paper.least(enough, 1) if enough(most) else None


def _moments(values: np.ndarray, chances: np.ndarray) -> tuple[float, float]:
    mean = float(values @ chances)
    return mean, float((values - mean) ** 2 @ chances)
