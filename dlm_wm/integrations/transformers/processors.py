"""Logits processors for transformers' `generate`: an autoregressive model's, and DiffusionGemma's."""

import inspect
import math
import threading
from dataclasses import replace
from typing import Any

import torch
from transformers import (
    LogitNormalization,
    LogitsProcessor,
    LogitsProcessorList,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
)

from dlm_wm.embed.logits import truncate
from dlm_wm.errors import check_number
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.seeds import seeds_from
from dlm_wm.integrations.transformers.call import GenerateCall, running_generate
from dlm_wm.integrations.transformers.canvases import CanvasBatch
from dlm_wm.integrations.transformers.causal import CausalBatch
from dlm_wm.loading.profiles import Sampling
from dlm_wm.scheme.identity import spread

NO_POLICY = "transformers' generate has no masks to put back"
_LOSS = 100.0  # nats that a token loses with a draw. Minus infinity would read as a ban, in `output_scores` too.
_HARMLESS = (TemperatureLogitsWarper, TopKLogitsWarper, LogitNormalization)  # to a draw that has allowed for them


class LastProcessor(LogitsProcessor):
    """For the end of one call's list, where the scores are already cut, and divided by the temperature."""

    def __init__(self, request: EmbedRequest, call: GenerateCall) -> None:
        self._request, self._call = request, call
        self.batch: CausalBatch | None = None

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        """input_ids: (batch, length). scores: (batch, vocabulary)."""
        self.batch = self.batch or _causal_batch(self._request, self._call, input_ids, scores.device)
        if self._request.config.off:
            return scores
        return torch.maximum(self.batch.mark(input_ids, scores, scaled=True), scores - _LOSS)


class MarkingProcessor(LogitsProcessor):
    """For a caller's own list, which transformers runs before the temperature, top-k, top-p and min-p.

    Inside `generate` it takes those from the call. In any other loop it has to be told them.
    """

    def __init__(self, request: EmbedRequest, sampling: Sampling, min_p: float | None = None) -> None:
        request.config.require_no_policy(NO_POLICY)
        check_number("min_p", min_p or 0, 0, 1)
        self._request, self._sampling, self._min_p = request, sampling, min_p
        self._thread = _ThreadState()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._request, self._sampling, self._min_p)

    @property
    def batch(self) -> CausalBatch | CanvasBatch | None:
        """The one that this thread is writing, or wrote last."""
        return self._thread.batch

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        """input_ids: (batch, length). scores: (batch, vocabulary), or DiffusionGemma's (batch, canvas, vocabulary)."""
        batch = self._batch_for(input_ids, scores)
        if self._request.config.off:
            return scores
        if isinstance(batch, CanvasBatch):
            return batch.mark(input_ids, scores)
        temperature, later = batch.call.temperature, self._thread.later
        if not (temperature and self._request.fingerprint.key.format.graded):
            return batch.mark(input_ids, self._cut(scores))

        if later is None:
            cut, undisturbed = self._cut(scores) / temperature, self._sampling.top_p == 1 and not self._min_p
        else:
            warpers = LogitsProcessorList(each for each in later if type(each).__name__.endswith("Warper"))
            cut, undisturbed = warpers(input_ids, scores), all(isinstance(each, _HARMLESS) for each in later)
        marked = batch.mark(input_ids, cut, scaled=True)
        if undisturbed:
            return torch.maximum(marked, cut - _LOSS) * temperature
        # A second top-p would cut other tokens than the first, so the draw is finished here. Should a later processor
        # ban the winner, the other tokens still have their old odds.
        winner = torch.multinomial(marked.float().softmax(1), 1)
        return (scores - _LOSS * temperature).scatter_(1, winner, scores.amax(1, keepdim=True))

    def _cut(self, scores: torch.Tensor) -> torch.Tensor:
        sampling = self._sampling
        scores = truncate(scores, sampling.temperature, sampling.top_k, sampling.top_p)
        if not self._min_p:
            return scores
        least = scores.amax(-1, keepdim=True) + (sampling.temperature or 1) * math.log(self._min_p)
        return scores.masked_fill(scores < least, -torch.inf)

    def _batch_for(self, input_ids: torch.Tensor, scores: torch.Tensor) -> CausalBatch | CanvasBatch:
        thread, running = self._thread, running_generate()
        processors = running["prepared_logits_processor"] if running else []
        place = next((place for place, each in enumerate(processors) if self._is_in(each)), None)
        if running and place is not None:
            if thread.batch is None or thread.processors is not processors:
                thread.processors = processors
                thread.later = processors[place + 1 :]
                call = GenerateCall.of(
                    running["self"], running["generation_config"], running["inputs_tensor"], running["model_kwargs"]
                )
                if not (self._request.fingerprint.key.format.graded or call.beams):  # older keys mark as they did
                    call = replace(call, temperature=self._sampling.temperature)
                thread.batch = _causal_batch(self._request, call, input_ids, scores.device)
        elif thread.batch is None or thread.processors is not None or not thread.batch.is_continued_by(input_ids):
            thread.processors = thread.later = None
            if scores.ndim == 3:
                identities = _for_each_row(self._request.identities, input_ids)
                thread.batch = CanvasBatch(self._request, identities, input_ids, scores.shape[1])
            else:
                call = GenerateCall(self._sampling.temperature)
                thread.batch = _causal_batch(self._request, call, input_ids, scores.device)
        return thread.batch

    def _is_in(self, processor: Any) -> bool:
        return processor is self or (isinstance(processor, list) and any(map(self._is_in, processor)))


class _ThreadState(threading.local):
    """One thread's batch, and in `generate` that call's processors and those of them that follow ours."""

    batch: CausalBatch | CanvasBatch | None = None
    processors: LogitsProcessorList | None = None
    later: list[LogitsProcessor] | None = None


def _causal_batch(
    request: EmbedRequest, call: GenerateCall, input_ids: torch.Tensor, device: torch.device
) -> CausalBatch:
    inputs = next((each for each in (call.source, call.features) if each is not None), None)
    rows, identities = len(input_ids), request.identities
    if inputs is None:
        identities = _for_each_row(identities, input_ids)
    else:  # the decoder's prompts are all alike, and so do not tell the rows apart
        identities = [each for each in _for_each_row(identities, inputs) for _ in range(rows // len(inputs))]
    return CausalBatch(request, identities, call, input_ids, seeds_from(None, rows, device), device)


def _for_each_row(identities: list[int], prompts: torch.Tensor) -> list[int]:
    """Beams, and several sequences for one prompt, are copies of a row. Other rows do not share an identity."""
    copies, rest = divmod(len(prompts), len(identities))
    several = len(identities) > 1 and copies > 1 and not rest
    if several and torch.equal(prompts, prompts[::copies].repeat_interleave(copies, dim=0)):
        return [identity for identity in identities for _ in range(copies)]
    return spread(identities, len(prompts))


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
