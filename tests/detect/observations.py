"""Synthetic pairs for one polynomial. No torch here, so that a benchmark measures the search's own memory."""

import numpy as np

from dlm_wm.detect.colored.recovery.observations import Observations
from dlm_wm.scheme import field


def observations(width, pairs, colors=16, error_rate=0.0, seed=0):
    """What one polynomial's pairs would show, and its value."""
    rng = np.random.default_rng(seed)
    value = int(rng.integers(1 << width))
    terms = field.powers(rng.integers(field.Q, size=pairs, dtype=np.uint64), width)
    pad = rng.integers(field.Q, size=pairs, dtype=np.uint64)
    color = (field.evaluate(terms, np.array([value], np.uint64), pad) % colors).astype(np.int64)
    wrong = rng.permutation(pairs) < round(pairs * error_rate)
    color = (color + wrong * rng.integers(1, colors, pairs)) % colors
    return Observations(terms, pad, color, np.arange(pairs), np.arange(pairs), colors), value
