"""Which pairs of a canvas hold, fail or are still open. Nothing here leaves the canvas's device."""

from dataclasses import dataclass

import torch

from dlm_wm.embed.policies import State
from dlm_wm.embed.tables import demands, tables_of
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.vocabulary import DUMMY


def at(values: torch.Tensor, columns: torch.Tensor, missing: int) -> torch.Tensor:
    """values[row, columns[row, i]], and `missing` where the column is -1."""
    return values.gather(1, columns.clamp_min(0)).masked_fill(columns < 0, missing)


def latest(flags: torch.Tensor) -> torch.Tensor:
    """The column of the last flag up to and including each position, or -1."""
    return torch.where(flags, torch.arange(flags.shape[1], device=flags.device), -1).cummax(1).values


def neighbors(classes: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The columns before and after each position, reaching across dummy tokens."""
    present = classes != DUMMY
    both = torch.nn.functional.pad(latest(torch.cat([present, present.flip(1)])), (1, 0), value=-1)[:, :-1]
    previous, mirrored = both[: len(classes)], both[len(classes) :].flip(1)
    return previous, torch.where(mirrored >= 0, classes.shape[1] - 1 - mirrored, -1)


def joined(fingerprint: Fingerprint, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """The context of two tokens, or -1 while either is not known."""
    return torch.where((first >= 0) & (second >= 0), first * fingerprint.vocabulary.size + second, -1)


class PairSet:
    """For each row, the (context, class) pairs at the positions `among`."""

    def __init__(self, context: torch.Tensor, classes: torch.Tensor, among: torch.Tensor, size: int) -> None:
        self._size = size
        self._keys, self._columns = self._key(context, classes).masked_fill(~among, -1).sort(dim=1, stable=True)

    def first(self, context: torch.Tensor, classes: torch.Tensor, rows: torch.Tensor | None = None) -> torch.Tensor:
        """The column at which each pair (n, m) first stands in its row, or -1. `rows` (n,) names that row."""
        keys, columns = (self._keys, self._columns) if rows is None else (self._keys[rows], self._columns[rows])
        wanted = self._key(context, classes)
        slot = torch.searchsorted(keys, wanted).clamp_max(keys.shape[1] - 1)
        return torch.where((keys.gather(1, slot) == wanted) & (wanted >= 0), columns.gather(1, slot), -1)

    def _key(self, context: torch.Tensor, classes: torch.Tensor) -> torch.Tensor:
        return torch.where((context >= 0) & (classes >= 0), context * self._size + classes, -1)


@dataclass(frozen=True)
class Constraints:
    """A canvas as the watermark sees it. Every tensor is (batch, length), with -1 for "none" or "not known yet"."""

    classes: torch.Tensor  # also DUMMY or UNDECIDED
    previous: torch.Tensor  # the neighbors' columns
    following: torch.Tensor
    color: torch.Tensor
    context: torch.Tensor  # what precedes the position,
    demand: torch.Tensor  # the color that it demands,
    fragment: torch.Tensor  # and the fragment that it speaks for

    @classmethod
    def of(cls, fingerprint: Fingerprint, canvas: torch.Tensor, values: torch.Tensor) -> "Constraints":
        tables = tables_of(fingerprint, canvas.device)
        classes = tables.classes(canvas)
        previous, following = neighbors(classes)
        context = at(classes, previous, -1).clamp_min(-1)
        if fingerprint.layout.context == 2:
            context = joined(fingerprint, at(context, previous, -1), context)
        context = context.masked_fill(classes == DUMMY, -1)
        color = tables.color[classes].masked_fill(classes < 0, -1)
        return cls(classes, previous, following, color, context, *demands(fingerprint, context, values))

    @property
    def closed(self) -> torch.Tensor:
        """Whether the pair that ends at each position is known."""
        return (self.color >= 0) & (self.demand >= 0)

    @property
    def left(self) -> torch.Tensor:
        return torch.where(self.closed, torch.where(self.color == self.demand, State.HOLDS, State.FAILS), State.OPEN)

    @property
    def right(self) -> torch.Tensor:
        return at(self.left, self.following, State.OPEN).masked_fill(self.classes < 0, State.OPEN)
