"""The pairs of a text, and the subset of them that are independent trials."""

from dataclasses import dataclass

import numpy as np

from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.vocabulary import DUMMY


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

    def __getitem__(self, index: slice | np.ndarray) -> "Pairs":
        return Pairs(self.context[index], self.successor[index], self.first[index], self.last[index])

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
        parent: dict[int, int] = {}

        def root(node: int) -> int:
            while (above := parent.get(node, node)) != node:
                parent[node] = parent.get(above, above)
                node = parent[node]
            return node

        kept = np.zeros(len(distinct), bool)
        for index, ends in enumerate(zip(distinct.context.tolist(), (~distinct.successor).tolist(), strict=True)):
            one, other = root(ends[0]), root(ends[1])
            if one != other:
                parent[one] = other
                kept[index] = True
        return distinct[kept]
