"""A chat model that writes a batch about twice as fast on a CPU. Its arithmetic is the same, up to float32 rounding."""

from functools import partial, wraps
from typing import Any

import torch
from transformers import AttentionInterface, AttentionMaskInterface, AutoModelForCausalLM
from transformers.masking_utils import sdpa_mask


def load(name: str) -> Any:
    """For `Watermark.generate(model=...)`."""
    AttentionInterface.register("grouped", _grouped_attention)
    AttentionMaskInterface.register("grouped", sdpa_mask)
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32, attn_implementation="grouped").eval()
    if torch.backends.mkldnn.is_available():
        for layer in model.modules():
            if isinstance(layer, torch.nn.Linear):
                packed = torch.ops.mkldnn._reorder_linear_weight(layer.weight.detach(), 32)
                layer.forward = partial(_linear, packed, layer.bias)
    _skip_ended_rows(model)
    return model


def _linear(weight: torch.Tensor, bias: torch.Tensor | None, hidden: torch.Tensor) -> torch.Tensor:
    return torch.ops.mkldnn._linear_pointwise(hidden.contiguous(), weight, bias, "none", [], "")


def _grouped_attention(
    _: Any, query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, mask: torch.Tensor | None, **options: Any
) -> tuple[torch.Tensor, None]:
    """query (batch, heads, new, size), key and value (batch, fewer heads, length, size), which are not copied."""
    attend = partial(torch.nn.functional.scaled_dot_product_attention, scale=options["scaling"])
    if query.shape[2] > 1:
        return attend(query, key, value, mask, is_causal=mask is None, enable_gqa=True).transpose(1, 2), None
    grouped = query.reshape(len(query), key.shape[1], -1, query.shape[3])
    return attend(grouped, key, value, mask).reshape(len(query), 1, -1, query.shape[3]), None


def _skip_ended_rows(model: Any) -> None:
    """`generate` goes on computing a row that has ended, until all have."""
    forward, live = model.forward, torch.zeros(0, dtype=torch.long)

    @wraps(forward)
    def skipping(input_ids: torch.Tensor, past_key_values: Any, **inputs: Any) -> Any:
        nonlocal live
        if not past_key_values.get_seq_length():
            live = torch.arange(len(input_ids))
        elif not (going := input_ids[live, -1] != model.config.eos_token_id).all():
            past_key_values.batch_select_indices(going.nonzero()[:, 0])
            live = live[going]
        by_row = {
            name: inputs[name][live] for name in ("attention_mask", "position_ids") if inputs.get(name) is not None
        }
        output = forward(input_ids[live], past_key_values=past_key_values, **inputs | by_row)
        logits = output.logits.new_zeros(len(input_ids), *output.logits.shape[1:])
        output.logits = logits.index_copy_(0, live, output.logits)
        return output

    model.forward = skipping
