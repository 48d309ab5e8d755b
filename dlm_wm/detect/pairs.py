"""The pairs of a text, and the subset of them that are independent trials."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlm_wm.detect import jit
from dlm_wm.detect.windows import runs
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.vocabulary import DUMMY

_DENSE = (6, 64)  # a stretch is tested again if cleaning changes 6 pairs in 64: fewer lose little evidence
_MARGIN = 192  # pairs on each side of the changed ones that the stretch takes in


@dataclass(frozen=True)
class Pairs:
    """Each token of a text that has a context, in order. Dummy tokens are left out. Every array is (pairs,)."""

    context: np.ndarray
    successor: np.ndarray  # the token's class
    first: np.ndarray  # the places of each pair's first and last token
    last: np.ndarray
    weights: np.ndarray | None = None  # uint8, if a proxy has weighted the pairs

    @classmethod
    def of(cls, fingerprint: Fingerprint, ids: np.ndarray) -> "Pairs":
        classes = fingerprint.classes(ids)
        places = np.flatnonzero(classes != DUMMY)
        classes, size = classes[places], fingerprint.layout.context
        context = classes[:-1] if size == 1 else fingerprint.join(classes[:-2], classes[1:-1])
        return cls(context, classes[size:], places[:-size], places[size:])

    def __len__(self) -> int:
        return len(self.successor)

    def __getitem__(self, index: range | np.ndarray) -> "Pairs":
        part = slice(index.start, index.stop) if isinstance(index, range) else index
        weights = None if self.weights is None else self.weights[part]
        return Pairs(self.context[part], self.successor[part], self.first[part], self.last[part], weights)

    def line_starts(self, context: int) -> np.ndarray:
        """Which pairs begin a line: those that skip a dummy token, given the tokens in a context."""
        return self.last - self.first > context

    def fresh(self, within: int | None = None) -> np.ndarray:
        """Which pairs do not repeat one of the `within` pairs before them, or any pair before them."""
        fresh = self.since_last > (within or len(self))
        return fresh if self.weights is None else fresh & (self.weights > 0)

    @cached_property
    def since_last(self) -> np.ndarray:
        """How many pairs back each pair last occurred; a huge number if it did not."""
        codes = self.context * (1 + self.successor.max(initial=0)) + self.successor
        order = codes.argsort(kind="stable")
        codes, since = codes[order], np.full(len(self), np.iinfo(np.int64).max)
        repeats = codes[1:] == codes[:-1]
        since[order[1:][repeats]] = (order[1:] - order[:-1])[repeats]
        return since

    def forest(self) -> "Pairs":
        """The pairs that close no cycle in the graph of contexts and successors.

        Each joins two parts whose keyed values are still independent, so over the choice of key it holds with
        probability exactly 1/K, whatever the others do.
        """
        counted = self if self.weights is None else self[self.weights > 0]
        ends = np.concatenate([counted.context, ~counted.successor])
        return counted[_joins(ends, ends.argsort())]

    def stretches_unlike(self, other: "Pairs") -> list[range]:
        """Where these pairs differ from `other` densely enough to deserve a test of their own."""
        size = 1 + max(self.successor.max(initial=0), other.successor.max(initial=0))
        codes, known = self.context * size + self.successor, np.sort(other.context * size + other.successor)
        new = np.flatnonzero(np.append(known, -1)[known.searchsorted(codes)] != codes)
        first, last = new[: 1 - _DENSE[0]], new[_DENSE[0] - 1 :]
        dense = last - first < _DENSE[1]
        edges = np.bincount(np.maximum(first[dense] - _MARGIN, 0), minlength=len(self) + 1)
        edges -= np.bincount(np.minimum(last[dense] + _MARGIN, len(self)), minlength=len(self) + 1)
        return runs(edges.cumsum()[:-1] > 0)


@jit.Loop
def _joins(ends: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Which pairs join two trees: union-find, with path halving. `ends` has the contexts and then the successors."""
    parent, pairs = np.arange(len(ends)), len(ends) // 2
    for i in range(1, len(ends)):
        if ends[order[i]] == ends[order[i - 1]]:
            parent[order[i]] = parent[order[i - 1]]
    joins = np.empty(pairs, np.bool_)
    for i in range(pairs):
        one, other = i, pairs + i
        while parent[one] != one:
            parent[one] = one = parent[parent[one]]
        while parent[other] != other:
            parent[other] = other = parent[parent[other]]
        joins[i] = one != other
        parent[max(one, other)] = min(one, other)
    return joins
