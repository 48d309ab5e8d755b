"""DiffusionGemma's `generate`, whose logits processors see a whole canvas at each denoising step."""

from collections.abc import Sequence

import numpy as np
import torch
from einops import rearrange

from dlm_wm.embed.denoising import NO_MASK
from dlm_wm.embed.joint_argmax import bias_for_joint_argmax
from dlm_wm.integrations.outputs import Answer
from dlm_wm.integrations.request import EmbedRequest


class CanvasBatch:
    """One batch. The loop commits nothing: a canvas's text is the argmax of its last step's logits."""

    def __init__(self, request: EmbedRequest, identities: list[int], input_ids: torch.Tensor, canvas: int) -> None:
        self.identities, self.start = identities, input_ids.shape[1]
        self._state = request.new_state(NO_MASK, len(identities), identities=identities)
        self._ids, self._canvas = input_ids.cpu().numpy().copy(), canvas

    def is_continued_by(self, input_ids: torch.Tensor) -> bool:
        """The text stays while a canvas is denoised, and then grows by it."""
        length = self._ids.shape[1]
        return input_ids.shape[1] - length in (0, self._canvas) and np.array_equal(
            input_ids[:, :length].cpu().numpy(), self._ids
        )

    def mark(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        """A biased copy of the scores (batch, canvas, vocabulary) that follow `input_ids` (batch, length)."""
        self._ids = input_ids.cpu().numpy().copy()
        canvas = np.pad(self._ids, ((0, 0), (0, self._canvas)), constant_values=NO_MASK)
        logits = rearrange(scores, "batch canvas vocabulary -> (batch canvas) vocabulary")
        return bias_for_joint_argmax(self._state, canvas, canvas == NO_MASK, logits).view_as(scores)

    def answers(self, outputs: Sequence[list[int]]) -> tuple[list[Answer], list[int]]:
        """What to read back, and under which identities."""
        prompts = self._ids[:, : self.start]
        return [Answer(prompt, tokens) for prompt, tokens in zip(prompts, outputs, strict=True)], self.identities
