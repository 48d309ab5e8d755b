"""The attention mask of a block-diffusion model: a position sees its own block, and the blocks before it."""

from collections.abc import Callable
from typing import Any

import torch
from einops import rearrange

from dlm_wm.inference.shallow_copies import intercept


def with_block_mask(model: Any, block_length: Callable[[], int], additive: bool) -> Any:
    """The model, but a padding mask (batch, length) reaches it as a block mask (batch, 1, length, length).

    LLaDA2 adds its mask to the scores, and takes a flat one to mean left-to-right attention. SDAR wants booleans.
    """

    def forward(ids: torch.Tensor, attention_mask: torch.Tensor, **kwargs: Any) -> Any:
        places = torch.arange(ids.shape[1], device=ids.device)
        blocks = places // block_length()
        seen = (blocks[:, None] >= blocks) & rearrange(attention_mask.bool(), "batch key -> batch 1 1 key")
        seen |= places[:, None] == places  # or a block of padding would see nothing, and give NaN
        if additive:
            dtype = getattr(model, "dtype", torch.float32)
            seen = torch.zeros_like(seen, dtype=dtype).masked_fill(~seen, torch.finfo(dtype).min)
        return model(ids, attention_mask=seen, **kwargs)

    return intercept(model, forward)
