"""The bias for a step whose argmaxes all become text at once, where we cannot see or mend what the loop commits."""

import numpy as np
import torch

from dlm_wm.embed.denoising import DenoisingState


def bias_for_joint_argmax(
    state: DenoisingState, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor
) -> torch.Tensor:
    """As `DenoisingState.bias`, but every other position is biased again, given its neighbors' argmaxes."""
    biased, draft, masked = state.bias(canvas, where, logits, 0.0), canvas.copy(), where & (canvas == state.mask_id)
    draft[masked] = biased.argmax(-1).cpu().numpy()[masked[where]]
    again = masked & (np.arange(canvas.shape[1]) % (state.fingerprint.layout.context + 1) == 0)
    index = torch.as_tensor(np.flatnonzero(again[where]), device=logits.device)
    biased[index] = logits[index]
    state.bias_in_place(np.where(again, state.mask_id, draft), again, biased, index, 0.0)
    return biased
