"""Cutting a distribution down, and drawing from it."""

import numpy as np
import torch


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
