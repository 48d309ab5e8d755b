"""The bias for a step whose argmaxes all become text at once, where we cannot see or mend what the loop commits."""

import numpy as np
import torch

from dlm_wm.embed.denoising import DenoisingState


def bias_for_joint_argmax(
    run: DenoisingState, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor
) -> torch.Tensor:
    """As `Run.bias`. The argmaxes must agree with each other, so every other one is chosen again, given the rest."""
    biased, draft, masked = run.bias(canvas, where, logits, 0.0), canvas.copy(), where & (canvas == run.mask_id)
    draft[masked] = biased.argmax(-1).cpu().numpy()[masked[where]]
    again = masked & (np.arange(canvas.shape[1]) % (run.fingerprint.layout.context + 1) == 0)
    index = torch.as_tensor(np.flatnonzero(again[where]), device=logits.device)
    biased[index] = logits[index]
    run.bias_in_place(np.where(again, run.mask_id, draft), again, biased, index, 0.0)
    return biased
