"""How far to believe a proxy at each place in a text. It follows from how well the proxy predicts the tokens nearby.

That does not depend on the key, so a poor choice only loses evidence.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


class Calibration(NamedTuple):
    """Each field is a number, or an array (tokens,) along a text."""

    warming: Any  # the text is read at this many times its temperature
    blur: Any  # the error of a probability, in log-odds
    written_shift: Any  # in log-odds: a token that was written was likely more probable than the proxy says
    written_trust: Any  # the chance that a written token was a keyed draw, if nothing speaks against it
    passed_trust: Any  # the same for a token that was passed over
    edit_gap: Any  # nats below the best token, at which a token is as likely an edit as a draw
    edit_softness: Any  # nats over which that changes
    after_edit: Any  # how much of the doubt about a token falls on the draw beside it


# From `python -m benchmarks.replay fit --count 16`, which takes other questions than the benchmarks report: as it is,
# with SmolLM2-360M for --proxies, and with --edits swap.
WRITER = Calibration(1.1, 0.69, 0.33, 0.98, 0.98, 5.31, 0.87, 0.69)
SIBLING = Calibration(1.4, 1.49, 1.04, 0.94, 0.8, 5.7, 1.01, 0.32)
EDITED = Calibration(1.25, 1.23, 0.66, 0.79, 0.78, 3.51, 1.05, 0.77)
_EXCESSES = (0.15, 0.47, 1.03)  # the mean excess regret in each of those cases
_REACH = 96  # tokens on each side, over which that mean is taken
_MOST_EXCESS = 10.0  # nats that one token adds to that mean

# From `python -m benchmarks.replay fit-diffusion --cache --count 16 --length 128`. A guessed order of commits is often
# wrong about which neighbor a passed-over token had.
RETRACED = Calibration(1.31, 0.99, 0.55, 0.85, 0.5, 5.07, 1.4, 0.89)


def uniform(calibration: Calibration, tokens: int) -> Calibration:
    """The same all along a text."""
    return Calibration(*(np.full(tokens, each) for each in calibration))


def calibration_along(excess: np.ndarray) -> Calibration:
    """From each token's regret beyond a causal proxy's own (tokens,), which is NaN where it has nothing to say."""
    if not len(excess):
        return uniform(SIBLING, 0)
    known = np.stack([np.nan_to_num(excess).clip(max=_MOST_EXCESS), ~np.isnan(excess)])
    totals, counts = sliding_window_view(np.pad(known, ((0, 0), (_REACH, _REACH))), 2 * _REACH + 1, axis=1).sum(axis=2)
    nearby = totals / counts.clip(1)
    return Calibration(*(np.interp(nearby, _EXCESSES, each) for each in zip(WRITER, SIBLING, EDITED, strict=True)))
