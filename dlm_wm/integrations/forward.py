"""Any loop that calls a masked model, such as LLaDA's: the bias goes into the forward pass."""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch

from dlm_wm.embed.denoiser import logits_of
from dlm_wm.embed.hook import Hook
from dlm_wm.errors import WatermarkError, WatermarkWarning
from dlm_wm.integrations.shadows import intercept


def wrap_forward(model: Any, make_hook: Callable[[], Hook], shifted: bool) -> Any:
    local = threading.local()

    def forward(*args: Any, **kwargs: Any) -> Any:
        canvas = args[0] if args else next((kwargs[name] for name in ("input_ids", "x") if name in kwargs), None)
        if not isinstance(canvas, torch.Tensor):
            raise WatermarkError("A watermarked model needs token ids: pass them first, or as input_ids.")
        if not hasattr(local, "hook"):
            local.hook = make_hook()
            if not (canvas == local.hook.mask_id).any():
                warnings.warn(
                    f"The model's input holds no mask token (id {local.hook.mask_id}), so nothing is being marked. If "
                    "your loop uses another id, pass mask_id to wrap.",
                    WatermarkWarning,
                    stacklevel=2,
                )
        attention = kwargs.get("attention_mask")
        flat = isinstance(attention, torch.Tensor) and attention.shape == canvas.shape
        output = model(*args, **kwargs)
        _bias_in_place(local.hook, canvas, attention if flat else None, logits_of(output), shifted)
        return output

    return intercept(model, forward)


@torch.no_grad()
def _bias_in_place(
    hook: Hook, canvas: torch.Tensor, attention: torch.Tensor | None, logits: torch.Tensor, shifted: bool
) -> None:
    if logits.shape[:2] != canvas.shape:
        raise WatermarkError(
            f"The model gave logits of shape {tuple(logits.shape)} for input of shape {tuple(canvas.shape)}, not one "
            "row for each position. Use wm.hook in this loop."
        )
    half = len(canvas) // 2 if _guided(canvas, hook.mask_id) else len(canvas)
    where = hook.masks(canvas[:half], None if attention is None else attention[:half])
    rows, columns = where.to(logits.device).nonzero(as_tuple=True)
    columns = (columns - 1).clamp_min(0) if shifted else columns
    if half == len(canvas) and logits.is_contiguous():
        hook.bias_rows(logits.flatten(0, 1), rows * canvas.shape[1] + columns)
        return
    plain = logits[rows, columns]
    shift = (hook.bias_rows(plain.clone()) - plain).nan_to_num(0)
    for first in range(0, len(canvas), half):  # the same shift in both halves survives any guidance scale unchanged
        logits[first + rows, columns] += shift


def _guided(canvas: torch.Tensor, mask_id: int) -> bool:
    """Whether the batch's second half is its first with the prompt masked."""
    if len(canvas) % 2:
        return False
    first, second = canvas.chunk(2)
    differ = first != second
    return bool(differ.any(dim=1).all() and (second[differ] == mask_id).all() and (second[:, 0] == mask_id).all())
