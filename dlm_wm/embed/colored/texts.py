"""What the mark remembers of each text under formats 1 and 2: its last tokens."""

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING, FirstSeen
from dlm_wm.embed.colored.constraints import Constraints, joined
from dlm_wm.embed.colored.tables import color_tables_of
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.tokens import to_device
from dlm_wm.errors import WatermarkError
from dlm_wm.scheme.fingerprint import Fingerprint

REMEMBERED = 1024  # tokens. The pace looks back less far, and an older pair is only taken for a new one.


class ColorTexts:
    """A row for each slot. The last token is in the last column, and dummy tokens are dropped."""

    def __init__(self, fingerprint: Fingerprint, config: EmbedConfig, slots: int, device: torch.device) -> None:
        if config.pace == 0:
            raise WatermarkError(
                "Under this key's format no mark is free, so pace=0 would mark nothing. Make a new key, or "
                "raise the pace."
            )
        color_tables_of(fingerprint, device)
        self.fingerprint, self.config = fingerprint, config
        self.values = torch.zeros((slots, len(fingerprint.layout.widths)), dtype=torch.long, device=device)
        self._classes = torch.full((slots, REMEMBERED), PADDING, device=device)
        self._written = torch.zeros((slots, REMEMBERED), dtype=torch.bool, device=device)
        self._used = 2  # no row has more columns in use

    @property
    def tensors(self) -> tuple[torch.Tensor, ...]:
        return self.values, self._classes, self._written

    def start(
        self, slot: int, payloads: np.ndarray, prompt: np.ndarray, temperature: float, horizon: int | None
    ) -> None:
        """payloads: (1, fragments). The end of the prompt is the first token's context."""
        classes, row = self.fingerprint.classes(prompt), np.full(REMEMBERED, PADDING)
        row[-2:] = np.concatenate([row[-2:], classes[classes >= 0]])[-2:]
        self.values[slot] = to_device(payloads[0].astype(np.int64), self.values.device)
        self._classes[slot] = to_device(row, self.values.device)
        self._written[slot].fill_(False)

    def advance(self, slots: torch.Tensor, classes: torch.Tensor, thinking: torch.Tensor) -> None:
        """classes and thinking are (n, w)."""
        whole = torch.cat([self._classes[slots], classes], dim=1)
        kept = (whole >= 0).byte().argsort(dim=1, stable=True)[:, -REMEMBERED:]
        self._classes[slots] = whole.gather(1, kept)
        self._written[slots] = torch.cat([self._written[slots], ~thinking & (classes >= 0)], dim=1).gather(1, kept)
        self._used = min(self._used + classes.shape[1], REMEMBERED)

    def recent(self, slots: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """A canvas (n, length) of one token for each class, and which of its positions are shown output."""
        return self._classes[slots, -self._used :], self._written[slots, -self._used :]

    def evidence(self, slots: torch.Tensor) -> torch.Tensor:
        """(n,): about how many bits the remembered tokens have."""
        canvas, written = self.recent(slots)
        state, chance = Constraints.of(self.fingerprint, canvas, self.values[slots]), 1 / self.fingerprint.layout.colors
        keys = joined(self.fingerprint, state.context, state.classes)
        fresh = FirstSeen(keys, state.counted(written)).column(keys) == torch.arange(keys.shape[1], device=keys.device)
        pairs = fresh.sum(1)
        rate = ((fresh & (state.color == state.demand)).sum(1) / pairs.clamp_min(1)).clamp(chance, 0.999)
        return pairs * (rate * (rate / chance).log2() + (1 - rate) * ((1 - rate) / (1 - chance)).log2())
