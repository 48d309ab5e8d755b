"""The temperature at which the mark draws. It is the caller's, and rises only while the text lags behind its pace."""

import math
from functools import cache

import numpy as np

from dlm_wm.scheme import levels
from dlm_wm.scheme.layout import Layout

BITS_A_DEGREE = 20.0  # of lag, which raise the temperature by 1. Chance moves a text's evidence by about half of that.
# Bits to be ahead by, for a text that ends early: a greedy one, and one that samples, where evidence is cheaper.
HEAD_START, SAMPLED_HEAD_START = 4.0, 10.0
# A short text has no time to make up for a stretch of names or figures. By its default pace, it opens at least so warm.
_PACES, _OPENING_TEMPERATURES = (0.35, 0.7), (0.9, 1.7)
USUAL_TEMPERATURE = 0.7  # for a text that is on pace, if the caller's is lower
HIGHEST_TEMPERATURE = 2.5  # by then the tokens above the floor are all but equally likely
LATE_PACE = 0.5  # of the default pace, once a text has had time to name its user. A long excerpt then names them too.
_PAIRS_A_TOKEN = 0.93  # line breaks and the end of the text make none
_TILTS = np.array([0, 0.35, 0.6, 0.85, 1.15, 1.5, 2, 3, 5, 9])  # at 1, a score is taken at its face value
_CHERNOFF_SLACK = 3.5  # bits by which the exact tail is stronger than its Chernoff bound


def bits_to_name(layout: Layout) -> float:
    """The evidence at which a blind read nearly always succeeds, or finds a mark of 0 bits."""
    return max(46 + layout.payload, 2 * layout.payload) if layout.bits else 28 + layout.payload


def schedule(layout: Layout, pace: float | None, horizon: int | None, temperature: float) -> list[float]:
    """Two slopes, two intercepts and a ceiling, all in degrees.

    After n pairs the mark's temperature is the lower of the two lines at n, less the evidence, and at most the ceiling.
    """
    needed, usual = bits_to_name(layout), max(temperature, USUAL_TEMPERATURE)
    ahead = float(np.interp(temperature, [0, USUAL_TEMPERATURE], [HEAD_START, SAMPLED_HEAD_START]))
    start = ahead + usual * BITS_A_DEGREE
    if pace is None:
        pace = _default_pace(layout, horizon)
        start = max(start, float(np.interp(pace, _PACES, _OPENING_TEMPERATURES)) * BITS_A_DEGREE)
        lines = [pace, LATE_PACE * pace, start, start + (1 - LATE_PACE) * needed]
    else:
        lines = [pace, pace, start, start]
    return [*(each / BITS_A_DEGREE for each in lines), HIGHEST_TEMPERATURE + temperature if pace else 0.0]


def _default_pace(layout: Layout, horizon: int | None) -> float:
    """Bits a pair that name the identity in a text of the usual length, or by the horizon if that comes sooner."""
    # Few colors are for a model with little choice, whose identities take a long answer.
    usual, most = (300 if layout.colors <= 8 and layout.bits else 128), max(layout.colors / 8, 1) ** 0.7
    needed = bits_to_name(layout) / _PAIRS_A_TOKEN
    if horizon is not None and needed / horizon > most:
        return 0.0  # so short a text cannot carry the identity, and is not spoiled in the attempt
    return max(min(needed / usual, most / 2), needed / (horizon or math.inf))


@cache
def evidence_lines() -> np.ndarray:
    """(3, tilts). The evidence of n pairs is about the largest of score × row 0 + n × row 1 + row 2, in bits."""
    tilts = _TILTS / levels.UNITS_PER_BIT
    cumulants = np.log2(np.exp2(np.outer(tilts, levels.DEFAULT_TABLE)) @ levels.CHANCES)
    return np.array([tilts, -cumulants, _CHERNOFF_SLACK * (tilts > 0) * np.minimum(_TILTS, 1)], np.float32)
