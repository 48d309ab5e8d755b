"""What the pairs of a text say about one fragment, and the tables that score its candidates quickly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dlm_wm.detect.pairs import Pairs
from dlm_wm.scheme import field
from dlm_wm.scheme.fingerprint import Fingerprint

_ROUNDING = 64  # in units of 2**-32: more than a table entry can lose


@dataclass(frozen=True)
class Observations:
    """n pairs. Pair i holds for a value S when (f_S(α_i) + pad_i) mod q mod colors equals color_i."""

    terms: np.ndarray  # (width, n) uint64: the powers of α
    pad: np.ndarray
    color: np.ndarray
    context: np.ndarray  # pairs with the same context share their α
    place: np.ndarray  # in the text's order
    colors: int
    q: int = field.Q

    @property
    def width(self) -> int:
        return len(self.terms)

    def __len__(self) -> int:
        return len(self.pad)

    def __getitem__(self, index: slice | np.ndarray) -> "Observations":
        parts = {name: getattr(self, name)[..., index] for name in ("terms", "pad", "color", "context", "place")}
        return replace(self, **parts)

    def hits(self, values: np.ndarray) -> np.ndarray:
        """(len(values), n): which pairs hold for each value, exactly."""
        demands = field.evaluate(self.terms, np.asarray(values, np.uint64)[:, None], self.pad, self.q)
        return (demands & (self.colors - 1)).astype(np.int64) == self.color

    def tables(self, widths: Sequence[int]) -> list[np.ndarray]:
        """Split a value into parts of these widths, lowest first, and give each part a uint8 table (n, 2**width).

        If a pair holds for a value, its parts' entries sum, with wrap-around, to at most `limit(len(widths))`. The
        converse fails now and then, so counts from these tables are upper bounds.
        """
        return [(table >> 24).astype(np.uint8).T.copy() for table in self.fine_tables(widths, len(widths) - 1)]

    def limit(self, parts: int) -> int:
        return 256 // self.colors + parts - 2

    def fine_tables(self, widths: Sequence[int], slack: int = 0) -> list[np.ndarray]:
        """As `tables`, but uint32 and (2**width, n). A pair holds when the sum is below 2**32 / colors."""
        fractions = iter(self._fractions)
        tables: list[np.ndarray] = []
        for width in widths:
            table = np.full((1 << width, len(self)), _ROUNDING, np.uint32)
            if not tables:
                offset = (slack << 24) - self.color * (2**32 // self.colors)
                table[0] += self._fraction(self.pad) + offset.astype(np.uint32)
            for bit in range(width):
                np.add(table[: 1 << bit], next(fractions), out=table[1 << bit : 2 << bit])
            tables.append(table)
        return tables

    @cached_property
    def _fractions(self) -> np.ndarray:
        return self._fraction(self.terms)

    def _fraction(self, x: np.ndarray) -> np.ndarray:
        """(x / K mod q) / q in 32 bits. Fractions add as the x do, and x mod K is their top log2(K) bits."""
        turns = ((x & (self.colors - 1)) + x / self.q) / self.colors
        return (turns * 2**32).astype(np.uint64).astype(np.uint32)


def observe(fingerprint: Fingerprint, pairs: Pairs) -> list[Observations]:
    """The pairs, dealt out to the fragments that they speak for."""
    points, layout = fingerprint.points(pairs.context), fingerprint.layout
    color, place = fingerprint.colors(pairs.successor), np.arange(len(pairs))
    return [
        Observations(points.terms[:width], points.pad, color, pairs.context, place, layout.colors)[points.fragment == j]
        for j, width in enumerate(layout.widths)
    ]
