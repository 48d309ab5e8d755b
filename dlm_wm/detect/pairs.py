"""The pairs of a text, and the subset of them that are independent trials."""

from dataclasses import dataclass

import numpy as np

from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.vocabulary import DUMMY

_DENSE = (6, 64)  # so many changed pairs within so many. Fewer cost the first reading little.
_MARGIN = 192


@dataclass(frozen=True)
class Pairs:
    context: np.ndarray
    successor: np.ndarray
    first: np.ndarray  # the places of each pair's first and last token
    last: np.ndarray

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
        return Pairs(self.context[part], self.successor[part], self.first[part], self.last[part])

    def fresh(self, within: int | None = None) -> np.ndarray:
        """Which pairs do not repeat one of the `within` pairs before them, or any pair before them."""
        order = np.argsort(self.context * (1 + self.successor.max(initial=0)) + self.successor, kind="stable")
        repeats = (np.diff(self.context[order]) == 0) & (np.diff(self.successor[order]) == 0)
        fresh = np.ones(len(self), bool)
        fresh[order[1:]] = ~(repeats & (np.diff(order) <= (within or len(self))))
        return fresh

    def forest(self) -> "Pairs":
        """The pairs that close no cycle in the graph of contexts and successors.

        Each joins two parts whose keyed values are still independent, so over the choice of key it holds with
        probability exactly 1/K, whatever the others do.
        """
        distinct = self[self.fresh()]
        ends = np.unique(np.concatenate([distinct.context, ~distinct.successor]), return_inverse=True)[1]
        parent, kept = list(range(len(ends))), []
        for one, other in zip(*ends.reshape(2, -1).tolist(), strict=True):
            while parent[one] != one:  # union-find with path halving, inline because it runs for every pair
                parent[one] = one = parent[parent[one]]
            while parent[other] != other:
                parent[other] = other = parent[parent[other]]
            kept.append(one != other)
            parent[max(one, other)] = min(one, other)
        return distinct[np.array(kept, bool)]

    def stretches_unlike(self, other: "Pairs") -> list[range]:
        """Where these pairs differ from `other` densely enough to deserve a test of their own."""
        size = 1 + max(self.successor.max(initial=0), other.successor.max(initial=0))
        new = np.flatnonzero(~np.isin(self.context * size + self.successor, other.context * size + other.successor))
        first, last = new[: 1 - _DENSE[0]], new[_DENSE[0] - 1 :]
        dense = last - first < _DENSE[1]
        edges = np.bincount(np.maximum(first[dense] - _MARGIN, 0), minlength=len(self) + 1)
        edges -= np.bincount(np.minimum(last[dense] + _MARGIN, len(self)), minlength=len(self) + 1)
        return runs(edges.cumsum()[:-1] > 0)


def runs(flags: np.ndarray, offset: int = 0) -> list[range]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)) + offset
    return [range(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]
