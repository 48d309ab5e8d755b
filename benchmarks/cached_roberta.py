"""RoBERTa with a key-value cache for the settled text, as Fast-dLLM has one. It writes about four times as fast.

It is an approximation: a token that has left the end of the canvas no longer sees what is written after it.
"""

from typing import Any

import torch
from einops import rearrange
from transformers import AutoModelForMaskedLM

from benchmarks.cpu_model import pack_linears

_OPEN = 12  # tokens at the end of the canvas that every step computes: the block, and the masks after it
_REFRESHED = 28  # in a block's first step, when the two blocks before it are computed again too


def load(name: str, cache: bool) -> Any:
    """For `Watermark.generate(model=...)`, on a CPU."""
    model = pack_linears(AutoModelForMaskedLM.from_pretrained(name, dtype=torch.float32).eval())
    if cache:
        model.base_model.forward = _CachedEncoder(model.base_model)
    return model


class _CachedEncoder:
    """The encoder's forward pass, for rows that are padded on the right. It returns zeros for settled text."""

    def __init__(self, encoder: Any) -> None:
        self._encoder, self._ids = encoder, torch.zeros(0, 0)
        self._cache = torch.zeros(0)  # (layers, 2, batch, length, hidden)

    def __call__(self, ids: torch.Tensor, attention_mask: torch.Tensor) -> tuple[torch.Tensor]:
        config, rows = self._encoder.config, torch.arange(len(ids))[:, None]
        grown, lengths = ids.shape[1] - self._ids.shape[1], attention_mask.sum(1, keepdim=True)
        count = _REFRESHED if grown else _OPEN
        if self._serves(ids, lengths - count):
            columns = lengths - count + torch.arange(count)
            self._cache = torch.nn.functional.pad(self._cache, (0, 0, 0, grown)) if grown else self._cache
        else:
            columns = torch.arange(ids.shape[1]).expand_as(ids)
            self._cache = torch.zeros(config.num_hidden_layers, 2, *ids.shape, config.hidden_size)
        self._ids = ids

        def heads(states: torch.Tensor) -> torch.Tensor:
            return rearrange(states, "b n (h d) -> b h n d", h=config.num_attention_heads)

        hidden = self._encoder.embeddings(ids[rows, columns], position_ids=columns + config.pad_token_id + 1)
        visible = attention_mask.bool()[:, None, None]
        for layer, (keys, values) in zip(self._encoder.encoder.layer, self._cache, strict=True):
            own = layer.attention.self
            keys[rows, columns], values[rows, columns] = own.key(hidden), own.value(hidden)
            mixed = torch.nn.functional.scaled_dot_product_attention(
                heads(own.query(hidden)), heads(keys), heads(values), visible
            )
            hidden = layer.feed_forward_chunk(layer.attention.output(rearrange(mixed, "b h n d -> b n (h d)"), hidden))
        return (hidden.new_zeros(*ids.shape, config.hidden_size).index_put_((rows, columns), hidden),)

    def _serves(self, ids: torch.Tensor, settled: torch.Tensor) -> bool:
        """Whether the cache is of these rows' first `settled` (batch, 1) tokens."""
        rows, length = self._ids.shape
        if rows != len(ids) or length > ids.shape[1] or settled.min() < 0 or settled.max() > length:
            return False
        return bool(((ids[:, :length] == self._ids) | (torch.arange(length) >= settled)).all())
