"""Cutting a distribution down, and drawing from it."""

from dataclasses import dataclass

import numpy as np
import torch

from dlm_wm.scheme.profiles import Sampling
from dlm_wm.scheme.vocabulary import Vocabulary

REPEAT_WINDOW = 60
REPEAT_USES = 3


@dataclass(frozen=True)
class Shaper:
    """Turns a model's logits into the distribution that the sampling settings ask for."""

    sampling: Sampling
    vocabulary: Vocabulary
    mask_id: int
    end_ids: tuple[int, ...]

    def __call__(self, logits: torch.Tensor, context: np.ndarray) -> torch.Tensor:
        """logits: (n, vocabulary), of positions in one row. context: that row's tokens so far."""
        sampling, size, width = self.sampling, self.vocabulary.size, logits.shape[-1]
        recent = context[(context >= 0) & (context != self.mask_id)][-REPEAT_WINDOW:]
        uses = np.minimum(np.bincount(recent, minlength=width)[:width], REPEAT_USES)
        penalty = (sampling.repeat_penalty * uses).astype(np.float32)
        if sampling.words_only:
            penalty[:size][self.vocabulary.not_words[:width]] = np.inf
        penalty[size:] = np.inf
        penalty[[token for token in self.end_ids if token < width]] = 0
        if 0 <= self.mask_id < width:
            penalty[self.mask_id] = np.inf
        logits = logits - torch.as_tensor(penalty, device=logits.device)
        return truncate(logits, sampling.temperature, sampling.top_k, sampling.top_p)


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
