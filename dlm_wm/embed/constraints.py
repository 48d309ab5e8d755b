"""Which pairs of a canvas hold, fail or are still open."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from dlm_wm.embed.policies import State
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import to_fragments
from dlm_wm.scheme.vocabulary import DUMMY

MASKED = -2


class TokenTable:
    """What a key says about every token, whatever the identity. It is built once for each key."""

    def __init__(self, fingerprint: Fingerprint) -> None:
        classes = fingerprint.classes(np.arange(fingerprint.vocabulary.size))
        self.real = np.flatnonzero(classes != DUMMY)
        self.distinct, self.slot = np.unique(classes[self.real], return_inverse=True)
        self.color = np.zeros(len(classes), np.int64)
        self.color[self.real] = fingerprint.colors(classes[self.real])
        self.points = fingerprint.points(self.distinct) if fingerprint.layout.context == 1 else None
        self.fragment = self.by_token(self.points.fragment if self.points else self.distinct * 0)
        self._by_class = np.argsort(classes, kind="stable")
        self._starts = np.searchsorted(classes[self._by_class], np.arange(len(classes) + 1))

    def by_token(self, by_class: np.ndarray) -> np.ndarray:
        values = np.zeros(len(self.color), np.int64)
        values[self.real] = by_class[self.slot]
        return values

    def members(self, owners: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every token of each class, beside that class's owner."""
        counts = self._starts[classes + 1] - self._starts[classes]
        offsets = np.repeat(self._starts[classes] - (np.cumsum(counts) - counts), counts)
        return np.repeat(owners, counts), self._by_class[offsets + np.arange(counts.sum())]


_tables: WeakKeyDictionary[Fingerprint, TokenTable] = WeakKeyDictionary()


def token_table(fingerprint: Fingerprint) -> TokenTable:
    if fingerprint not in _tables:
        _tables[fingerprint] = TokenTable(fingerprint)
    return _tables[fingerprint]


class Demands:
    """What each context demands under one identity."""

    def __init__(self, fingerprint: Fingerprint, identity: int) -> None:
        self._fingerprint, self._table = fingerprint, token_table(fingerprint)
        self._values = to_fragments(fingerprint.key, [identity])[0]
        points = self._table.points
        # With context 2 a token has no demand of its own, and all count as demanding color 0.
        self.of_token = self._table.by_token(points.demands(self._values) if points else self._table.distinct * 0)

    @cached_property
    def cells(self) -> np.ndarray:
        """Each token's place in the (color, demand) table. Dummy tokens get the cell after its end."""
        table, colors = self._table, self._fingerprint.layout.colors
        cells = np.full(len(table.color), colors * colors)
        cells[table.real] = (table.color * colors + self.of_token)[table.real]
        return cells

    def __call__(self, contexts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The demanded color and the fragment of each context."""
        if self._table.points:
            return self.of_token[contexts], self._table.fragment[contexts]
        points = self._fingerprint.points(contexts)
        return points.demands(self._values), points.fragment


def at(values: np.ndarray, columns: np.ndarray, missing: int) -> np.ndarray:
    """values[row, columns[row, i]], and `missing` where the column is -1."""
    return np.where(columns >= 0, np.take_along_axis(values, columns, axis=1), missing)


@dataclass(frozen=True)
class Constraints:
    """A canvas as the watermark sees it. Every array is (batch, length), with -1 for "none" or "not known yet"."""

    classes: np.ndarray  # also DUMMY or MASKED
    previous: np.ndarray  # the neighbors' columns, reaching across dummy tokens
    following: np.ndarray
    color: np.ndarray
    context: np.ndarray  # what precedes the position,
    demand: np.ndarray  # the color that it demands,
    fragment: np.ndarray  # and the fragment that it speaks for
    left: np.ndarray  # State
    right: np.ndarray

    @classmethod
    def of(cls, fingerprint: Fingerprint, demands: list[Demands], classes: np.ndarray) -> "Constraints":
        length = classes.shape[1]
        previous = _nearest_before(classes != DUMMY)
        mirrored = _nearest_before(classes[:, ::-1] != DUMMY)[:, ::-1]
        following = np.where(mirrored >= 0, length - 1 - mirrored, -1)

        context = np.maximum(at(classes, previous, -1), -1)
        if fingerprint.layout.context == 2:
            earlier = at(context, previous, -1)
            context = np.where((context >= 0) & (earlier >= 0), fingerprint.join(earlier, context), -1)
        context[classes == DUMMY] = -1
        demand, fragment = np.full_like(classes, -1), np.full_like(classes, -1)
        for row, known in enumerate(context >= 0):
            demand[row, known], fragment[row, known] = demands[row](context[row, known])

        color = np.where(classes >= 0, token_table(fingerprint).color[np.maximum(classes, 0)], -1)
        left = np.where((color >= 0) & (demand >= 0), np.where(color == demand, State.HOLDS, State.FAILS), State.OPEN)
        right = np.where(classes >= 0, at(left, following, State.OPEN), State.OPEN)
        return cls(classes, previous, following, color, context, demand, fragment, left, right)

    @property
    def holding(self) -> np.ndarray:
        """How many of each token's two sides hold."""
        return (self.left == State.HOLDS).astype(int) + (self.right == State.HOLDS)


def _nearest_before(present: np.ndarray) -> np.ndarray:
    latest = np.maximum.accumulate(np.where(present, np.arange(present.shape[1]), -1), axis=1)
    return np.concatenate([np.full((len(present), 1), -1), latest], axis=1)[:, :-1]
