"""From what a proxy measures to a weight. benchmarks/weights.py fits the heights. A poor fit loses only evidence."""

from typing import NamedTuple

import numpy as np

from dlm_wm.detect.significance import MOST_WEIGHT


class Curve(NamedTuple):
    """A piecewise linear function, from a measurement to how far the log-odds that a pair holds exceed chance."""

    knots: tuple[float, ...]
    heights: tuple[float, ...]

    def weights(self, measured: np.ndarray) -> np.ndarray:
        share = np.interp(measured, self.knots, self.heights) / max(self.heights)
        return np.nan_to_num(share * MOST_WEIGHT).round().clip(0, MOST_WEIGHT).astype(np.uint8)


# The mark lifts a token that was not the best, but never one far below it: that is more likely an edit.
GAP = Curve((-6, -3, -1.5, 0, 1.5, 3, 5, 8), (-0.2, 0.3, 0.3, 1.2, 2.4, 2.8, 2.2, 1.0))
LETTERS = Curve((0, 1, 2, 3, 4, 8), (0.8, 0.9, 1.1, 1.2, 1.7, 2.2))
