"""What the pairs of a text say about one fragment, and the tables that score its candidates quickly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlm_wm.detect import jit
from dlm_wm.detect.pairs import Pairs
from dlm_wm.scheme import field
from dlm_wm.scheme.fingerprint import Fingerprint

_ROUNDING = 64  # in units of 2**-32: more than a table entry can lose


@dataclass
class Observations:
    """n pairs. Pair i holds for a value S when (f_S(α_i) + pad_i) mod q mod colors equals color_i."""

    terms: np.ndarray  # (width, n) uint64: the powers of α
    pad: np.ndarray
    color: np.ndarray
    context: np.ndarray  # pairs with the same context share their α
    place: np.ndarray  # in the text's order
    colors: int
    q: int = field.Q
    weights: np.ndarray | None = None  # uint8, if a proxy has weighted the pairs

    def __post_init__(self) -> None:
        self.terms = np.ascontiguousarray(self.terms)  # each other order in memory would be compiled anew
        self.weight = np.ones(len(self), np.uint8) if self.weights is None else self.weights

    @property
    def width(self) -> int:
        return len(self.terms)

    def __len__(self) -> int:
        return len(self.pad)

    def __getitem__(self, index: slice | np.ndarray) -> "Observations":
        pad, color, context, place = (each[index].copy() for each in (self.pad, self.color, self.context, self.place))
        weights = None if self.weights is None else self.weights[index].copy()
        return Observations(self.terms[:, index], pad, color, context, place, self.colors, self.q, weights)

    def chunks(self, size: int) -> Iterator["Observations"]:
        return (self[start : start + size] if len(self) > size else self for start in range(0, len(self), size))

    def hits(self, values: np.ndarray) -> np.ndarray:
        """(len(values), n): which pairs hold for each value, exactly."""
        return _hits(self.terms, self.pad, self.color, self.colors, self.q, np.ascontiguousarray(values, np.uint64))

    def scores(self, hits: np.ndarray) -> np.ndarray:
        return hits @ self.weight.astype(np.int32)

    def half_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """`tables` for a low half of at least a byte, and the rest."""
        low = min(self.width, max(8, self.width - 8))
        return _half_tables(self.terms, self.pad, self.color, self.colors, self.q, low)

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
    color, fragments = fingerprint.colors(pairs.successor), []
    for j, width in enumerate(layout.widths):
        (at,) = (points.fragment == j).nonzero()
        terms, weights = points.terms[:width, at], None if pairs.weights is None else pairs.weights[at]
        fragments.append(
            Observations(terms, points.pad[at], color[at], pairs.context[at], at, layout.colors, weights=weights)
        )
    return fragments


def _hits_plainly(
    terms: np.ndarray, pad: np.ndarray, color: np.ndarray, colors: int, q: int, values: np.ndarray
) -> np.ndarray:
    return (field.evaluate(terms, values[:, None], pad, q) & (colors - 1)).astype(np.int64) == color


@jit.compiled_form_of(_hits_plainly)
def _hits(terms: np.ndarray, pad: np.ndarray, color: np.ndarray, colors: int, q: int, values: np.ndarray) -> np.ndarray:
    held, sums = np.empty((len(values), len(pad)), np.bool_), np.empty(len(pad), np.int64)
    for v in range(len(values)):
        for i in range(len(pad)):
            sums[i] = pad[i]
        for bit in range(len(terms)):
            if np.int64(values[v]) >> bit & 1:
                for i in range(len(pad)):
                    total = sums[i] + np.int64(terms[bit, i])
                    sums[i] = total - q if total >= q else total
        for i in range(len(pad)):
            held[v, i] = sums[i] & colors - 1 == color[i]
    return held


def _half_tables_plainly(
    terms: np.ndarray, pad: np.ndarray, color: np.ndarray, colors: int, q: int, low_bits: int
) -> tuple[np.ndarray, ...]:
    return tuple(Observations(terms, pad, color, color, color, colors, q).tables([low_bits, len(terms) - low_bits]))


@jit.compiled_form_of(_half_tables_plainly)
def _half_tables(
    terms: np.ndarray, pad: np.ndarray, color: np.ndarray, colors: int, q: int, low_bits: int
) -> tuple[np.ndarray, ...]:
    width, pairs = terms.shape
    low, high = np.empty((pairs, 1 << low_bits), np.uint8), np.empty((pairs, 1 << width - low_bits), np.uint8)
    fractions, sums = np.empty(width + 1, np.uint32), np.empty(1 << low_bits, np.uint32)
    for i in range(pairs):
        for bit in range(width + 1):
            x = np.int64(terms[bit, i] if bit < width else pad[i])
            fractions[bit] = np.int64(((x & colors - 1) + x / q) / colors * 2**32)
        offset = fractions[width] + (1 << 24) - color[i] * (2**32 // colors)
        for table, first, stop, start in ((low, 0, low_bits, offset), (high, low_bits, width, 0)):
            sums[0] = _ROUNDING + start
            for bit in range(stop - first):
                upper, step = sums[1 << bit :], fractions[first + bit]
                for k in range(1 << bit):
                    upper[k] = sums[k] + step
            for k in range(table.shape[1]):
                table[i, k] = sums[k] >> 24
    return low, high
