"""Operations on rows of logits, (n, vocabulary)."""

import math
from typing import Any

import numpy as np
import torch
from einops import rearrange

CANDIDATES = 32  # the best tokens of a position, which are all that the mark looks at
_GROUP = 64


def logits_of(output: Any) -> torch.Tensor:
    """The logits in whatever a forward pass returned."""
    if isinstance(output, torch.Tensor):
        return output
    if hasattr(output, "logits"):
        return output.logits
    if isinstance(output, dict):
        return output["logits"]
    return next(part for part in output if isinstance(part, torch.Tensor) and part.ndim == 3)


def best(logits: torch.Tensor, index: torch.Tensor | None, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """`logits[index].topk(count)` for logits (rows, vocabulary). An index of None takes every row.

    It makes one pass of maxima over groups of tokens: the best tokens lie in the groups with the best maxima.
    """
    width = logits.shape[1]
    groups = width // _GROUP
    if groups <= count:
        return (logits if index is None else logits[index]).topk(min(count, width))
    # A group is every so-manyth token, which makes its maximum an elementwise one.
    grouped = rearrange(logits[:, : groups * _GROUP], "row (member group) -> row member group", member=_GROUP)
    if index is None:
        maxima = grouped.amax(1)
    else:
        maxima = grouped[index].amax(1) if 4 * len(index) < len(logits) else grouped.amax(1)[index]
    leading = maxima.topk(count, sorted=False).indices
    tokens = (leading[:, :, None] + torch.arange(0, groups * _GROUP, groups, device=logits.device)).flatten(1)
    if width % _GROUP:
        rest = torch.arange(groups * _GROUP, width, device=logits.device)
        tokens = torch.cat([tokens, rest.expand(len(tokens), -1)], dim=1)
    scores, places = (logits.gather(1, tokens) if index is None else logits[index[:, None], tokens]).topk(count)
    return scores, tokens.gather(1, places)


def depth_of(floor: float) -> float:
    """How many nats below the best token the floor lies."""
    return -math.log(floor) if floor else math.inf


def above_floor(logits: torch.Tensor, floor: float) -> torch.Tensor:
    """Logits with everything below the floor at minus infinity."""
    return logits.masked_fill(logits.float() < logits.amax(-1, keepdim=True).float() - depth_of(floor), -torch.inf)


def truncate(logits: torch.Tensor, temperature: float, top_k: int | None, top_p: float | None) -> torch.Tensor:
    """Logits with everything outside the top k, and then the top p, at minus infinity."""
    width, top_p = logits.shape[-1], top_p or 1.0
    kept = min(top_k or width, width)
    if kept == width and top_p >= 1:
        return logits
    scores, tokens = logits.topk(kept)
    if top_p < 1:
        probabilities = (scores.float() / (temperature or 1.0)).softmax(-1)
        scores = scores.masked_fill(probabilities.cumsum(-1) - probabilities > top_p, -torch.inf)
    return torch.full_like(logits, -torch.inf).scatter_(-1, tokens, scores)


def draw(logits: torch.Tensor, temperature: float, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A token for each row of logits (n, vocabulary), and its probability. The caller brings the n random numbers."""
    probabilities = (logits.float() / (temperature or 1.0)).softmax(-1)
    if temperature == 0:
        tokens = probabilities.argmax(-1, keepdim=True)
    else:
        cumulative = probabilities.cumsum(-1)
        levels = cumulative.new_tensor(1 - uniforms)[:, None] * cumulative[:, -1:]  # above 0: never a banned token
        tokens = torch.searchsorted(cumulative, levels).clamp_max(logits.shape[-1] - 1)
    return tokens[:, 0].cpu().numpy(), probabilities.gather(-1, tokens)[:, 0].cpu().numpy()
