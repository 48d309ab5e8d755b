"""The distribution that our own loops draw from."""

from dataclasses import dataclass

import numpy as np
import torch

from dlm_wm.embed.logits import truncate
from dlm_wm.loading.profiles import Sampling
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
