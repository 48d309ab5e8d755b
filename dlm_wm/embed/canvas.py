"""Token ids with holes, (batch, length), and finding one's way in them without leaving their device."""

from typing import NamedTuple

import torch

from dlm_wm.scheme.vocabulary import DUMMY

# On a canvas, beside token ids. No tokenizer has these, and PADDING counts as a dummy token.
PADDING = -1
UNDECIDED = -2


class Block(NamedTuple):
    """What follows the committed part of n texts, and the m positions in it that have logits."""

    slots: torch.Tensor  # (n,)
    tokens: torch.Tensor  # (n, width), with PADDING and UNDECIDED
    written: torch.Tensor  # (n, width): which positions are output, and not a suffix that the caller gave
    thinking: torch.Tensor  # (n, width)
    temperature: torch.Tensor  # (n,): 0 is greedy
    rows: torch.Tensor  # (m,)
    columns: torch.Tensor  # (m,)


class Candidates(NamedTuple):
    """The best tokens at m positions of a block, best first. Tensors are (m, candidates) unless they say otherwise."""

    block: Block
    logit_rows: torch.Tensor  # (m,)
    tokens: torch.Tensor
    logits: torch.Tensor  # float32
    classes: torch.Tensor
    liftable: torch.Tensor  # the mark may move probability among these, and only these
    protected: torch.Tensor  # (m,)


def at(values: torch.Tensor, columns: torch.Tensor, missing: int) -> torch.Tensor:
    """values[row, columns[row, i]], and `missing` where the column is -1."""
    return values.gather(1, columns.clamp_min(0)).masked_fill(columns < 0, missing)


def latest(flags: torch.Tensor) -> torch.Tensor:
    """The column of the last flag up to and including each position, or -1."""
    return torch.where(flags, torch.arange(flags.shape[1], device=flags.device), -1).cummax(1).values


def neighbors(classes: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The columns before and after each position, reaching across dummy tokens, or -1."""
    present = classes != DUMMY
    both = torch.nn.functional.pad(latest(torch.cat([present, present.flip(1)])), (1, 0), value=-1)[:, :-1]
    previous, mirrored = both[: len(classes)], both[len(classes) :].flip(1)
    return previous, torch.where(mirrored >= 0, classes.shape[1] - 1 - mirrored, -1)


def masked_neighbors(
    canvas: torch.Tensor, rows: torch.Tensor, columns: torch.Tensor, previous: torch.Tensor, following: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """For m positions: which of them is the undecided neighbor before each, and after it. Both (m,), with -1."""
    numbers = torch.arange(len(rows), device=rows.device).masked_fill(canvas[rows, columns] != UNDECIDED, -1)
    place = torch.full_like(canvas, -1).index_put_((rows, columns), numbers)
    return at(place, previous, -1)[rows, columns], at(place, following, -1)[rows, columns]


class FirstSeen:
    """Where in its row each of some integer keys (batch, length) first stands, among the positions `among`."""

    def __init__(self, keys: torch.Tensor, among: torch.Tensor) -> None:
        self._keys, self._columns = keys.masked_fill(~among, -1).sort(dim=1, stable=True)

    def column(self, keys: torch.Tensor, rows: torch.Tensor | None = None) -> torch.Tensor:
        """For keys (n, m), or -1. `rows` (n,) names the row of each. The key -1 stands nowhere."""
        known, columns = (self._keys, self._columns) if rows is None else (self._keys[rows], self._columns[rows])
        place = torch.searchsorted(known, keys.contiguous()).clamp_max(known.shape[1] - 1)
        return torch.where((known.gather(1, place) == keys) & (keys != -1), columns.gather(1, place), -1)
