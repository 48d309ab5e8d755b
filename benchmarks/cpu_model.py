"""A chat model that writes a batch about twice as fast on a CPU. Its arithmetic is the same, up to float32 rounding."""

from functools import partial, wraps
from itertools import takewhile
from typing import Any

import torch
from transformers import AttentionInterface, AttentionMaskInterface, AutoModelForCausalLM
from transformers.masking_utils import sdpa_mask


def load(name: str) -> Any:
    """For `Watermark.generate(model=...)`."""
    AttentionInterface.register("grouped", _grouped_attention)
    AttentionMaskInterface.register("grouped", sdpa_mask)
    model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32, attn_implementation="grouped").eval()
    _save_work(model)
    return pack_linears(model)


def pack_linears(model: Any) -> Any:
    """Give a float32 model's linear layers oneDNN's packed weights, in place. It can then only infer."""
    if torch.backends.mkldnn.is_available():
        for layer in model.modules():
            if isinstance(layer, torch.nn.Linear):
                packed = torch.ops.mkldnn._reorder_linear_weight(layer.weight.detach(), 32)
                layer.forward = partial(_linear, packed, layer.bias)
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


def _save_work(model: Any) -> None:
    """`generate` computes the system prompt once for each row, and a row that has ended until all have."""
    forward, live, prompt_mask = model.forward, torch.zeros(0), torch.zeros(0)

    @wraps(forward)
    def saving(input_ids: torch.Tensor, past_key_values: Any, **inputs: Any) -> Any:
        nonlocal live, prompt_mask
        cached, mask = past_key_values.get_seq_length(), inputs.get("attention_mask")
        if mask is None:
            mask = input_ids.new_ones(len(input_ids), cached + input_ids.shape[1])
        places = (mask.cumsum(1) - 1).clamp_min(0)[:, cached:]
        if not cached:
            rows = [row[own.bool()].tolist()[:-1] for row, own in zip(input_ids, mask, strict=True)]
            shared = len(list(takewhile(lambda column: len(set(column)) == 1, zip(*rows, strict=False))))
            live = torch.arange(len(input_ids))
            if shared:
                forward(torch.tensor([rows[0][:shared]]), past_key_values=past_key_values, logits_to_keep=1)
                past_key_values.batch_repeat_interleave(len(rows))
            input_ids, places = input_ids[:, shared:], places[:, shared:]
            prompt_mask = torch.cat([mask.new_ones(len(rows), shared), mask[:, shared:] * (places >= shared)], 1)
        elif not (going := input_ids[live, -1] != model.config.eos_token_id).all():
            past_key_values.batch_select_indices(going.nonzero()[:, 0])
            live = live[going]
        mask = torch.cat([prompt_mask, mask[:, prompt_mask.shape[1] :]], 1)
        inputs |= {"attention_mask": mask[live], "position_ids": places[live]}
        output = forward(input_ids[live], past_key_values=past_key_values, **inputs)
        logits = output.logits.new_zeros(len(input_ids), *output.logits.shape[1:])
        output.logits = logits.index_copy_(0, live, output.logits)
        return output

    model.forward = saving
