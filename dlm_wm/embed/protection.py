"""Where the mark must not choose, because a second-best token is usually a wrong one. Detection knows nothing of it."""

import torch

from dlm_wm.embed.constraints import PairSet, at, latest, neighbors
from dlm_wm.embed.tables import Tables

OPENING = 8  # tokens in which an answer decides what to say
_REACH = 16  # tokens after a ( or an operator. Code soon has another, and a stray one in prose should cost little.


def protected(tables: Tables, draft: torch.Tensor, written: torch.Tensor) -> torch.Tensor:
    """(batch, length). The draft is the canvas with the model's best token at each position being decided.

    In a diffusion loop the brace that opens an object may be written after the values inside it; the draft has it.
    """
    opening = written.cumsum(1) <= OPENING
    return (
        opening
        | tables.traits.exact[tables.rows(draft)]
        | _in_code(tables, draft, written)
        | _copied(tables, draft, written)
    )


def _in_code(tables: Tables, draft: torch.Tensor, written: torch.Tensor) -> torch.Tensor:
    traits, rows = tables.traits, tables.rows(draft)
    columns = torch.arange(draft.shape[1], device=draft.device)
    # Only the turn being written counts, or one stray brace in a user's message would switch the mark off.
    prompt = written.cumsum(1) == 0
    turn = columns > latest(traits.special[rows] & prompt)[:, -1:]

    def inside(changes: torch.Tensor) -> torch.Tensor:
        depth = (changes * turn).cumsum(1)
        return depth > depth.cummin(1).values.clamp_max(0)  # a closer with no opener, as in "1)", is ignored

    parentheses, ticks = traits.parentheses[rows], traits.ticks[rows] * turn
    call = inside(parentheses) & (columns - latest(parentheses > 0) <= _REACH)
    fenced = (ticks.cumsum(1) % 2 == 1) | ((ticks >= 3).cumsum(1) % 2 == 1)
    code = latest(traits.code[rows] & turn)
    line = (code >= 0) & (code >= latest(traits.newline[rows])) & (columns - code <= _REACH)
    return inside(traits.braces[rows]) | call | fenced | line


def _copied(tables: Tables, draft: torch.Tensor, written: torch.Tensor) -> torch.Tensor:
    """Both tokens of each pair that the prompt has too."""
    classes = tables.classes(draft)
    previous, following = neighbors(classes)
    before = at(classes, previous, -1)
    copied = PairSet(before, classes, ~written, tables.size).first(before, classes) >= 0
    return copied | at(copied, following, False)
