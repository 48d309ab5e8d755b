"""Which pairs of a canvas hold, fail or are still open, for the commit policies. Arrays are (batch, length)."""

from typing import NamedTuple

import numpy as np

from dlm_wm.embed.canvas import UNDECIDED
from dlm_wm.embed.policies import State
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.vocabulary import DUMMY


class Sides(NamedTuple):
    """The State of each position's two pairs, and its neighbors' columns or -1."""

    left: np.ndarray
    right: np.ndarray
    previous: np.ndarray
    following: np.ndarray

    @property
    def holding(self) -> np.ndarray:
        """How many of each position's two pairs hold."""
        return (self.left == State.HOLDS).astype(int) + (self.right == State.HOLDS)


class PairStates:
    """Works out a canvas's Sides. A pair that has not changed since the last canvas is not hashed again."""

    def __init__(self, fingerprint: Fingerprint, payloads: np.ndarray, mask_id: int) -> None:
        self._fingerprint, self._payloads, self._mask_id = fingerprint, payloads, mask_id
        self._pairs: np.ndarray = np.zeros((0, 0), int)
        self._holds: np.ndarray = np.zeros((0, 0), bool)

    def __call__(self, canvas: np.ndarray) -> Sides:
        fingerprint = self._fingerprint
        classes = np.where(canvas == self._mask_id, UNDECIDED, fingerprint.classes(canvas))
        previous, mirrored = _previous(classes), _previous(classes[:, ::-1])[:, ::-1]
        following = np.where(mirrored < 0, -1, canvas.shape[1] - 1 - mirrored)
        context = _at(classes, previous, -1)
        if fingerprint.layout.context == 2:
            context = self._joined(_at(context, previous, -1), context)
        pairs = self._joined(context, classes)
        if pairs.shape != self._pairs.shape:
            self._pairs, self._holds = np.full(pairs.shape, -1), np.zeros(pairs.shape, bool)
        changed, self._pairs = (pairs != self._pairs) & (pairs >= 0), pairs
        for row in np.flatnonzero(changed.any(axis=1)):
            new = row, changed[row]
            self._holds[new] = fingerprint.holds(context[new], classes[new], self._payloads[row])
        left = np.where(pairs < 0, State.OPEN, np.where(self._holds, State.HOLDS, State.FAILS))
        return Sides(left, np.where(classes < 0, State.OPEN, _at(left, following, State.OPEN)), previous, following)

    def _joined(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.where((first >= 0) & (second >= 0), self._fingerprint.join(first, second), -1)


def _previous(classes: np.ndarray) -> np.ndarray:
    latest = np.maximum.accumulate(np.where(classes != DUMMY, np.arange(classes.shape[1]), -1), axis=1)
    return np.pad(latest, ((0, 0), (1, 0)), constant_values=-1)[:, :-1]


def _at(values: np.ndarray, columns: np.ndarray, missing: int) -> np.ndarray:
    return np.where(columns < 0, missing, np.take_along_axis(values, columns, axis=1))
