"""What one forward call shows of a text: its tokens, and where in the text they stand."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING
from dlm_wm.errors import WatermarkError


@dataclass(frozen=True)
class ModelInput:
    """The part of a batch's texts that one forward call is given."""

    source: torch.Tensor  # the loop's own tensor, which it may go on to fill in place
    ids: np.ndarray  # (batch, length), with PADDING where the attention mask is 0
    start: int  # the column of the whole text at which `ids` begin
    cached: bool  # the call uses a key-value cache, so a prompt may come with no masks
    total_length: int  # the length of the tensors that the arguments were cut from

    @property
    def stop(self) -> int:
        return self.start + self.ids.shape[1]

    def room(self, mask_id: int) -> int:
        """For a text's first call: how many tokens the loop has laid out room for."""
        return int((self.ids == mask_id).sum(axis=1).max()) + max(self.total_length - self.stop, 0)

    def first_half(self) -> "ModelInput":
        half = len(self.ids) // 2
        return replace(self, source=self.source[:half], ids=self.ids[:half])


def read_input(first: Any, named: dict[str, Any]) -> ModelInput:
    """From a call's first argument, and all its arguments by name. Read it before the call, which extends the cache."""
    source = next((each for each in (first, named.get("input_ids"), named.get("x")) if each is not None), None)
    if not isinstance(source, torch.Tensor) or source.ndim != 2 or source.is_floating_point():
        raise WatermarkError("A watermarked model needs token ids, (batch, length): pass them first, or as input_ids.")
    cache = next((named[name] for name in ("past_key_values", "cache") if named.get(name) is not None), None)
    start, length = _start(cache, named, source.shape[1]), source.shape[1]
    ids = source.to("cpu", torch.long, copy=True).numpy()
    attention = named.get("attention_mask")
    if isinstance(attention, torch.Tensor) and attention.ndim == 2 and len(attention) == len(ids):
        own = attention if attention.shape[1] == length else attention[:, start : start + length]
        ids = np.where(own.bool().cpu().numpy(), ids, PADDING) if own.shape[1] == length else ids
    lengths = [_whole_length(each) for each in (source, named.get("position_ids")) if isinstance(each, torch.Tensor)]
    return ModelInput(source, ids, start, cache is not None or bool(named.get("use_cache")), max(lengths))


def _start(cache: Any, named: dict[str, Any], length: int) -> int:
    """Where in the text a call's tokens begin. Each cached loop has its own way to say so."""
    replaced, places, positions = (named.get(name) for name in ("replace_position", "cache_position", "position_ids"))
    if isinstance(replaced, torch.Tensor):  # Fast-dLLM's dual cache holds the whole canvas, and this marks the block
        return int(replaced.nonzero()[:, -1].min())
    if isinstance(places, torch.Tensor):
        return int(places.flatten()[0])
    held = 0 if cache is None else _cache_length(cache)
    # Position ids come last, since they skip padding. They decide where the cache is opaque, or holds this block too.
    if cache is not None and isinstance(positions, torch.Tensor):
        first = int(positions[..., 0].max())
        if held is None or held == first + length:
            return first
    return (held or 0) + (replaced or 0)  # Fast-dLLM v2 counts from the start of the block


def _cache_length(cache: Any) -> int | None:
    if hasattr(cache, "get_seq_length"):
        return int(cache.get_seq_length())
    while isinstance(cache, list | tuple):  # a key and a value for each layer
        if not cache:
            return 0
        cache = cache[0]
    return cache.shape[-2] if isinstance(cache, torch.Tensor) and cache.ndim > 2 else None


def _whole_length(part: torch.Tensor) -> int:
    """The length of the tensor whose columns `part` was cut from."""
    size = part.untyped_storage().nbytes() // part.element_size()
    return size if part.ndim < 2 or not part.stride(0) else min(size, part.stride(0))


def is_unconditional(ids: np.ndarray, conditional: np.ndarray, mask_id: int) -> bool:
    """Whether `ids` is the other side of classifier-free guidance: the same canvas, with the prompt masked."""
    if ids.shape != conditional.shape or not ids.size:
        return False
    differ = ids != conditional
    first = np.take_along_axis(ids, (ids != PADDING).argmax(axis=1)[:, None], axis=1)
    return bool(differ.any(axis=1).all() and (ids[differ] == mask_id).all() and (first == mask_id).all())
