"""The distribution that our own loops draw from."""

from dataclasses import dataclass, field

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
    _bans: dict[tuple[int, torch.device], torch.Tensor] = field(default_factory=dict, compare=False, repr=False)

    def __call__(self, logits: torch.Tensor, context: np.ndarray) -> torch.Tensor:
        """logits: (n, vocabulary), of positions in one row. context: (length,), that row's tokens so far."""
        recent = context[(context >= 0) & (context != self.mask_id)][-REPEAT_WINDOW:]
        return self.rows(logits, torch.as_tensor(recent, device=logits.device).long().expand(len(logits), -1))

    def rows(self, logits: torch.Tensor, contexts: torch.Tensor) -> torch.Tensor:
        """logits: (n, vocabulary), each with tokens before it of its own, (n, length)."""
        sampling, width = self.sampling, logits.shape[1]
        logits = logits + self._ban(width, logits.device)
        if sampling.repeat_penalty:
            recent = contexts[:, -REPEAT_WINDOW:].clamp_max(width - 1)
            uses = (recent[:, :, None] == recent[:, None]).sum(2).clamp_max(REPEAT_USES)
            for token in self.end_ids:
                uses = uses.masked_fill(recent == token, 0)
            logits.scatter_(1, recent, logits.gather(1, recent) - sampling.repeat_penalty * uses)
        return truncate(logits, sampling.temperature, sampling.top_k, sampling.top_p)

    def _ban(self, width: int, device: torch.device) -> torch.Tensor:
        """(vocabulary,): minus infinity for the tokens that are never drawn, and 0 for the others."""
        if (width, device) not in self._bans:
            ban, size = np.zeros(width, np.float32), self.vocabulary.size
            if self.sampling.words_only:
                ban[:size][self.vocabulary.not_words[:width]] = -np.inf
            ban[size:] = -np.inf
            ban[[token for token in self.end_ids if token < width]] = 0
            if 0 <= self.mask_id < width:
                ban[self.mask_id] = -np.inf
            self._bans[width, device] = torch.as_tensor(ban, device=device)
        return self._bans[width, device]
