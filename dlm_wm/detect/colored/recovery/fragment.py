"""Finding the value of one fragment that the most pairs agree with."""

from dataclasses import dataclass

import numpy as np

from dlm_wm.detect.colored.recovery.counting import count_all, highest
from dlm_wm.detect.colored.recovery.observations import Observations
from dlm_wm.errors import WatermarkError, check_choice
from dlm_wm.scheme.layout import TABULATED

REACH = {"auto": 40, "exhaustive": 32, "mitm": 40, "plain": 24}
_QUICK_ROUNDS = 128
_RESCORED = 1 << 17  # candidate-pair tests that may go to making a winner certain


@dataclass(frozen=True)
class Leaders:
    """The values of one fragment that fit its pairs best."""

    values: np.ndarray  # the leading values, best first,
    hits: np.ndarray  # (values, pairs): the pairs that hold for each,
    scores: np.ndarray  # and their weight
    bounds: np.ndarray | None = None  # on every value's score; None if there are too many values
    gave_up: bool = False

    def histogram(self) -> np.ndarray | None:
        """Of the bounds, with the leading values' made exact."""
        if self.bounds is None:
            return None
        scores = self.bounds.copy()
        scores[self.values] = self.scores
        return np.bincount(scores)


def check_algorithm(algorithm: str, width: int) -> None:
    check_choice("algorithm", algorithm, tuple(REACH))
    if width > REACH[algorithm]:
        raise WatermarkError(
            f"The {algorithm} search reaches {REACH[algorithm]} bits, but this key's fragments have {width}. Use the "
            "algorithm auto."
        )


def recover(observations: Observations, algorithm: str = "auto") -> Leaders:
    check_algorithm(algorithm, observations.width)
    if algorithm == "plain":
        return _ranked(observations, plain_counts(observations))
    if algorithm != "mitm" and observations.width <= TABULATED:
        return _ranked(observations, count_all(observations))

    from dlm_wm.detect.colored.recovery import wide

    if algorithm == "mitm" or observations.width > REACH["exhaustive"]:
        best = wide.meet_in_the_middle(observations)
    elif algorithm == "exhaustive" or not (best := wide.meet_in_the_middle(observations, _QUICK_ROUNDS)).complete:
        best = wide.exhaustive(observations)
    values = np.array([best.value], np.uint64)
    hits = observations.hits(values)
    return Leaders(values, hits, observations.scores(hits), gave_up=not best.complete)


def plain_counts(observations: Observations) -> np.ndarray:
    """The paper's exhaustive recovery, counting agreement: the reference for the fast searches."""
    values = np.arange(1 << observations.width, dtype=np.uint64)
    parts = np.array_split(values, 1 + len(values) * len(observations) // 2**16)
    return np.concatenate([observations.scores(observations.hits(part)) for part in parts])


def _ranked(observations: Observations, bounds: np.ndarray) -> Leaders:
    """Score the highest bounds exactly, and go on while another could still win."""
    pairs = len(observations)
    size, most = min(len(bounds), 32 if pairs <= 512 else 8), _RESCORED // (pairs + 1)
    while True:
        values = highest(bounds, size)
        hits = observations.hits(values)
        scores, upper = observations.scores(hits), bounds[values]
        order = np.lexsort((-upper, -scores))
        if upper.min() <= scores[order[0]]:
            break
        contenders = int(np.count_nonzero(bounds > scores[order[0]]))
        if contenders <= size or contenders > most:
            break
        size = contenders
    return Leaders(values[order].astype(np.uint64), hits[order], scores[order], bounds)
