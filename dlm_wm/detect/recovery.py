"""Finding the value of one fragment that the most pairs agree with."""

from dataclasses import dataclass

import numpy as np

from dlm_wm.detect.counting import count_all
from dlm_wm.detect.observations import Observations
from dlm_wm.errors import WatermarkError, check_choice
from dlm_wm.scheme.layout import TABULATED

REACH = {"auto": 40, "exhaustive": 32, "mitm": 40, "plain": 24}
_QUICK_ROUNDS = 128
_RESCORED = 1 << 17  # candidate-pair tests that may go to making a winner certain


@dataclass(frozen=True)
class Found:
    values: np.ndarray  # the leading values, best first,
    hits: np.ndarray  # (values, pairs): and the pairs that hold for each
    bounds: np.ndarray | None = None  # on every value's matches; None if there are too many values
    histogram: np.ndarray | None = None  # of the bounds, with the leading values' made exact
    gave_up: bool = False

    def held(self, observations: Observations, values: np.ndarray) -> np.ndarray:
        """`observations.hits(values)`, without scoring the leading values again."""
        same = values[:, None] == self.values
        held = np.zeros((len(values), len(observations)), bool)
        rows, columns = np.nonzero(same)
        held[rows] = self.hits[columns]
        if len(rows) < len(values):
            held[~same.any(axis=1)] = observations.hits(values[~same.any(axis=1)])
        return held


def check_algorithm(algorithm: str, width: int) -> None:
    check_choice("algorithm", algorithm, tuple(REACH))
    if width > REACH[algorithm]:
        raise WatermarkError(
            f"The {algorithm} search reaches {REACH[algorithm]} bits, but this key's fragments have {width}. Use the "
            "algorithm auto."
        )


def recover(observations: Observations, algorithm: str = "auto") -> Found:
    check_algorithm(algorithm, observations.width)
    if algorithm == "plain":
        return _ranked(observations, plain_counts(observations))
    if algorithm != "mitm" and observations.width <= TABULATED:
        return _ranked(observations, count_all(observations))

    from dlm_wm.detect import wide

    if algorithm == "mitm" or observations.width > REACH["exhaustive"]:
        best = wide.meet_in_the_middle(observations)
    elif algorithm == "exhaustive" or not (best := wide.meet_in_the_middle(observations, _QUICK_ROUNDS)).complete:
        best = wide.exhaustive(observations)
    values = np.array([best.value], np.uint64)
    return Found(values, observations.hits(values), gave_up=not best.complete)


def plain_counts(observations: Observations) -> np.ndarray:
    """The paper's exhaustive recovery, counting agreement: the reference for the fast searches."""
    values = np.arange(1 << observations.width, dtype=np.uint64)
    parts = np.array_split(values, 1 + len(values) * len(observations) // 2**16)
    return np.concatenate([observations.hits(part).sum(axis=1) for part in parts])


def _ranked(observations: Observations, bounds: np.ndarray) -> Found:
    """Score the highest bounds exactly, and go on while another could still win."""
    pairs = len(observations)
    histogram = np.bincount(bounds, minlength=pairs + 1)
    size, most = 32 if pairs <= 512 else 8, _RESCORED // (pairs + 1)
    at_least = np.append(histogram[::-1].cumsum()[::-1], 0)
    while True:
        values = np.flatnonzero(bounds >= max(np.count_nonzero(at_least >= size) - 1, 0))
        values = values[np.argsort(-bounds[values], kind="stable")[:size]]
        hits = observations.hits(values)
        counts = hits.sum(axis=1)
        contenders = at_least[counts.max() + 1]
        if contenders <= size or contenders > most:
            break
        size = contenders
    histogram += np.bincount(counts, minlength=pairs + 1) - np.bincount(bounds[values], minlength=pairs + 1)
    order = np.argsort(-counts, kind="stable")
    return Found(values[order].astype(np.uint64), hits[order], bounds, histogram)
