"""Where the mark must not choose, because a second-best token is usually a wrong one. Detection knows nothing of it."""

import torch

from dlm_wm.embed.constraints import PairSet, at, latest, neighbors
from dlm_wm.embed.tables import Tables
from dlm_wm.embed.traits import Traits

OPENING = 8  # tokens in which an answer decides what to say
_REACH = 16  # tokens after a ( or an operator. Code soon has another, and a stray one in prose should cost little.
_WORKING = 32  # tokens: a calculation has its next number within a sentence or two, and prose is then free again


def protected(tables: Tables, draft: torch.Tensor, written: torch.Tensor) -> torch.Tensor:
    """(batch, length). The draft is the canvas with the model's best token at each position being decided.

    In a diffusion loop the brace that opens an object may be written after the values inside it; the draft has it.
    """
    place, rows = written.cumsum(1), tables.rows(draft)
    traits, columns = Traits(*(each[rows] for each in tables.traits)), torch.arange(draft.shape[1], device=draft.device)
    message = latest(traits.special & (place == 0))  # where each message of the prompt, and then the answer, began
    return (
        (place <= OPENING)
        | traits.exact
        | _in_code(traits, columns, columns > message[:, -1:])
        | _in_calculation(traits, columns, message, place == 0)
        | _copied(tables, draft, written)
    )


def _in_calculation(traits: Traits, columns: torch.Tensor, message: torch.Tensor, prompt: torch.Tensor) -> torch.Tensor:
    """After a question with two numbers, the words of the working steer the result as much as its digits do."""
    numbers = (traits.digit & ~traits.digit.roll(1, 1)).cumsum(1)
    question = prompt & (numbers - at(numbers, message, 0) >= 2) & (latest(traits.asks) > message)
    end = latest(prompt)[:, -1:]
    asked = latest(question)[:, -1:] >= (end - _REACH).clamp_min(0)  # a chat template ends with a few tokens of its own
    return asked & (columns - latest(traits.digit | prompt) <= _WORKING)


def _in_code(traits: Traits, columns: torch.Tensor, turn: torch.Tensor) -> torch.Tensor:
    """Only the turn being written counts, or one stray brace in a user's message would switch the mark off."""

    def inside(changes: torch.Tensor) -> torch.Tensor:
        depth = (changes * turn).cumsum(1)
        return depth > depth.cummin(1).values.clamp_max(0)  # a closer with no opener, as in "1)", is ignored

    parentheses, ticks = traits.parentheses, traits.ticks * turn
    call = inside(parentheses) & (columns - latest(parentheses > 0) <= _REACH)
    fenced = (ticks.cumsum(1) % 2 == 1) | ((ticks >= 3).cumsum(1) % 2 == 1)
    code = latest(traits.code & turn)
    line = (code >= 0) & (code >= latest(traits.newline)) & (columns - code <= _REACH)
    return inside(traits.braces) | call | fenced | line


def _copied(tables: Tables, draft: torch.Tensor, written: torch.Tensor) -> torch.Tensor:
    """Both tokens of each pair that the prompt has too."""
    classes = tables.classes(draft)
    previous, following = neighbors(classes)
    before = at(classes, previous, -1)
    copied = PairSet(before, classes, ~written, tables.size).first(before, classes) >= 0
    return copied | at(copied, following, False)
