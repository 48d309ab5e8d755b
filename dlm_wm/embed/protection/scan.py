"""Running the stacked rules over a block of tokens, in the way that is quickest on the device.

Each function takes the rules' `state` (n, rules), the `fresh` one (n, rules) that they get when thinking ends, and
`tokens` (n, w). It returns (n, 1 + w, rules): the given state, and that after each token.
"""

from types import ModuleType
from typing import Any

import numpy as np
import torch

from dlm_wm.embed.protection.tables import RuleTables

_FEW = 8  # tokens. Up to this many, stepping takes fewer operations than a scan.
_SCAN_SIZE = 1 << 21  # elements at a time, which bounds a scan's memory


def states(tables: RuleTables, state: torch.Tensor, fresh: torch.Tensor, tokens: torch.Tensor) -> torch.Tensor:
    if not tokens.shape[1]:
        return state[:, None]
    if tokens.shape[1] <= _FEW:
        return stepped(torch, tables, state, fresh, tokens)
    if tokens.device.type == "cpu" and not torch.compiler.is_compiling():
        return torch.from_numpy(stepped(np, tables, state.numpy(), fresh.numpy(), tokens.numpy()))
    return scanned(tables, state, fresh, tokens)


def stepped(library: ModuleType, tables: RuleTables, state: Any, fresh: Any, tokens: Any) -> Any:
    """A token at a time. The `library` is torch, or numpy, whose small operations cost a tenth as much."""
    arrays = tables if library is np else tables.on(tokens.device)
    kinds, found = arrays.kinds[tokens], [state]
    for place in range(tokens.shape[1]):
        state = arrays.transitions.take(state + kinds[:, place])
        state = library.where(state[:, :1] == tables.thinking_closed, fresh, state)
        found.append(state)
    return library.stack(found, 1)


def scanned(tables: RuleTables, state: torch.Tensor, fresh: torch.Tensor, tokens: torch.Tensor) -> torch.Tensor:
    """In a number of operations that grows with log w, for a GPU. It follows every state at once."""
    arrays, found = tables.on(tokens.device), [state[:, None]]
    every = torch.arange(len(arrays.rule_of), device=tokens.device)
    for piece in tokens.split(max(_SCAN_SIZE // (max(len(tokens), 1) * len(every)), 1), 1):
        start = found[-1][:, -1:].expand(-1, piece.shape[1], -1)
        moves = arrays.transitions.take(every + arrays.kinds[piece][..., arrays.rule_of]).long()  # (n, w, states)
        closed = _composed(moves[..., : len(arrays.thinking)]).gather(2, start[..., :1]) == tables.thinking_closed
        found.append(_composed(torch.where(closed, fresh[:, None, arrays.rule_of], moves)).gather(2, start))
    return torch.cat(found, 1)


def _composed(moves: torch.Tensor) -> torch.Tensor:
    """From where each token takes each state (n, w, states), to where all the tokens up to it do."""
    reach = 1
    while reach < moves.shape[1]:
        moves = torch.cat([moves[:, :reach], moves[:, reach:].gather(2, moves[:, :-reach])], 1)
        reach *= 2
    return moves
