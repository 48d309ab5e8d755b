"""Calling a masked model: padded rows in, the logits of chosen positions out."""

from typing import Any

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING
from dlm_wm.embed.logits import logits_of
from dlm_wm.inference.blocks import with_block_mask
from dlm_wm.inference.shallow_copies import intercept
from dlm_wm.loading.networks import Model
from dlm_wm.loading.profiles import Profile


class Denoiser:
    """Calls a masked model in the way that its profile describes."""

    def __init__(self, model: Any, profile: Profile) -> None:
        self._model, self._profile = model, profile
        self._head = getattr(model, profile.head, None) if profile.head else None
        self._filler = getattr(getattr(model, "config", None), "pad_token_id", None) or 0
        self.device = _device_of(model)

    def __call__(self, canvas: np.ndarray, where: np.ndarray) -> torch.Tensor:
        """(n, vocabulary) float32, for the n positions in `where`. Both arguments are (batch, length)."""
        if not self._profile.attention_mask and (canvas == PADDING).any():
            rows = [(row[row != PADDING], wanted[row != PADDING]) for row, wanted in zip(canvas, where, strict=True)]
            return torch.cat([self(row[None], wanted[None]) for row, wanted in rows])

        # With the padding moved to the right, every model numbers the positions as it would for the row alone.
        order = np.argsort(canvas == PADDING, axis=1, kind="stable")[:, : (canvas != PADDING).sum(axis=1).max()]
        ids = torch.as_tensor(np.take_along_axis(canvas, order, axis=1), device=self.device)
        rows_at, columns_at = np.nonzero(np.take_along_axis(where, order, axis=1))
        if self._profile.shifted:
            columns_at = np.maximum(columns_at - 1, 0)
        extra = {}
        if self._profile.attention_mask:
            extra["attention_mask"] = (ids != PADDING).long()
        if self._profile.timesteps:
            extra["timesteps"] = torch.zeros(len(ids), device=self.device)
        ids = ids.masked_fill(ids == PADDING, self._filler)

        if self._head is None:
            return logits_of(self._model(ids, **extra))[rows_at, columns_at].float()
        return self._head(self._model.base_model(ids, **extra)[0][rows_at, columns_at]).float()


def _device_of(model: Any) -> torch.device:
    """Where a model takes its input. One that does not say has it where its first weights are."""
    weights = next(model.parameters(), None) if isinstance(model, torch.nn.Module) else None
    return torch.device(getattr(model, "device", torch.get_default_device() if weights is None else weights.device))


def network_of(model: Model) -> Any:
    """A masked model that can be called as any other is, with token ids and a padding mask."""
    network, profile = model.network, model.profile
    if profile.attention_block:
        length = getattr(getattr(network, "config", None), "block_size", None) or profile.attention_block
        return with_block_mask(network, lambda: length, additive=False)
    if profile.timesteps and getattr(network, "dtype", None) in (torch.bfloat16, torch.float16):
        # MDLM makes its timestep features in float32, whatever its weights are in.
        return intercept(network, torch.autocast(network.device.type, network.dtype)(network.__call__))
    return network
