"""Logits processors for transformers' `generate`: an autoregressive model's, and DiffusionGemma's."""

import inspect
import math
import threading
from typing import Any

import numpy as np
import torch
from transformers import LogitsProcessor, LogitsProcessorList

from dlm_wm.embed.denoising import NO_MASK, DenoisingState
from dlm_wm.embed.joint_argmax import bias_for_joint_argmax
from dlm_wm.embed.logits import truncate
from dlm_wm.errors import check_number
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.loading.profiles import Sampling
from dlm_wm.scheme.identity import spread

NO_POLICY = "transformers' generate has no masks to put back"


class MarkingProcessor(LogitsProcessor):
    """transformers runs it before temperature, top-k, top-p and min-p, so it has to be told them."""

    def __init__(self, request: EmbedRequest, sampling: Sampling, min_p: float | None = None) -> None:
        request.config.require_no_policy(NO_POLICY)
        check_number("min_p", min_p or 0, 0, 1)
        self._request, self._sampling, self._min_p = request, sampling, min_p
        self._local = threading.local()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._request, self._sampling, self._min_p)

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        ids, sampling = input_ids.cpu().numpy(), self._sampling
        length = scores.shape[1] if scores.ndim == 3 else 1
        state, canvas = self._state_for(ids, length), np.pad(ids, ((0, 0), (0, length)), constant_values=NO_MASK)
        if self._request.config.off:
            return scores
        if scores.ndim == 3:  # DiffusionGemma commits nothing: its text is the argmax of its last step's logits
            return bias_for_joint_argmax(state, canvas, canvas == NO_MASK, scores.flatten(0, 1)).view_as(scores)
        scores = truncate(scores, sampling.temperature, sampling.top_k, sampling.top_p)
        if self._min_p:
            least = scores.amax(-1, keepdim=True) + (sampling.temperature or 1) * math.log(self._min_p)
            scores = scores.masked_fill(scores < least, -torch.inf)
        state.threshold = 1.0  # one token a step, whatever its confidence
        return state.bias(canvas, canvas == NO_MASK, scores, sampling.temperature)

    @property
    def begun(self) -> tuple[int, list[int]] | None:
        """The length of this thread's prompts, and each row's identity, once it has been called."""
        local = self._local
        return (local.prompts.shape[1], local.state.identities) if hasattr(local, "state") else None

    def _state_for(self, ids: np.ndarray, length: int) -> DenoisingState:
        local = self._local
        if not (hasattr(local, "state") and self._goes_on(ids, length)):
            local.state, local.prompts = (
                self._request.new_state(NO_MASK, len(ids), identities=self._for_each_row(ids)),
                ids.copy(),
            )
        local.last = ids.copy()
        return local.state

    def _goes_on(self, ids: np.ndarray, length: int) -> bool:
        """A text grows by a step, stays (a canvas being denoised), or goes back (a draft being checked)."""
        prompts, last, width = self._local.prompts, self._local.last, ids.shape[1]
        if not np.array_equal(ids[:, : prompts.shape[1]], prompts):
            return False
        back = width <= last.shape[1] and np.array_equal(ids[:, :-1], last[:, : max(width - 1, 0)])
        return back or width == last.shape[1] + length

    def _for_each_row(self, prompts: np.ndarray) -> list[int]:
        """Beams, and several sequences for one prompt, are copies of a row. Other rows never share by accident."""
        identities = self._request.identities
        copies, rest = divmod(len(prompts), len(identities))
        if not rest and (prompts == np.repeat(prompts[::copies], copies, axis=0)).all():
            return [identity for identity in identities for _ in range(copies)]
        return spread(identities, len(prompts))


class LastProcessor(MarkingProcessor):
    """For the end of one call's list, where the scores are already cut, and divided by the temperature."""

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        temperature = self._sampling.temperature
        if temperature in (0, 1) or self._request.config.off:
            return super().__call__(input_ids, scores)
        return super().__call__(input_ids, scores * temperature) / temperature

    def _goes_on(self, ids: np.ndarray, length: int) -> bool:
        return len(ids) == len(self._local.prompts)


class Processors(LogitsProcessorList):
    """A list of one, which also works as an item of the user's own list."""

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor, **kwargs: Any) -> torch.Tensor:
        return super().__call__(input_ids, scores, **kwargs)

    # A list demands every further parameter of its items, even **kwargs.
    __call__.__signature__ = inspect.signature(MarkingProcessor.__call__)  # type: ignore[attr-defined]

    def append(self, processor: Any) -> None:
        """DiffusionGemma adds its temperature to the caller's list at each call. Two would divide by it twice."""
        if type(processor).__name__ == "LinearTemperatureScheduleLogitsProcessor":
            self[:] = [each for each in self if type(each) is not type(processor)]
        super().append(processor)
