"""SGLang's diffusion algorithms, each as a subclass whose steps get marked logits."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING, UNDECIDED
from dlm_wm.embed.tokens import to_device
from dlm_wm.errors import WatermarkError
from dlm_wm.serving.batch import BatchMarker, Capacity, Request
from dlm_wm.serving.reports import Reporter
from dlm_wm.serving.settings import Settings

PREFIX = "Marked"


class _MaskedMixin:
    """For the algorithms that fill in masks. Those that edit see a marked token defended by its logits."""

    settings: ClassVar[Settings]
    block_size: int
    mask_id: int

    def __init__(self, config: Any) -> None:
        super().__init__(config)  # type: ignore[call-arg]
        self._most_requests = config.max_running_requests
        self._admitted: WeakKeyDictionary[Any, Request] = WeakKeyDictionary()
        self._fed: WeakKeyDictionary[Request, int] = WeakKeyDictionary()  # the output tokens that its state has
        self._reqs: Sequence[Any] | None = None

    def allocate(self, vocabulary: int, device: torch.device, reporter: Reporter | None) -> None:
        """The worker calls this once the model is loaded, and before its cache is sized."""
        capacity = Capacity(self._most_requests, self.block_size, vocabulary, device)
        self.batch = BatchMarker(self.settings, capacity, reporter, causal=False)

    @classmethod
    def validate_request(cls, req: Any) -> str | None:
        """SGLang answers a message from here with HTTP 400."""
        try:
            if cls.settings.identity_for(req.sampling_params.custom_params) is not None and req.return_logprob:
                raise cls.settings.no_logprobs()
        except WatermarkError as error:
            return str(error)
        return super().validate_request(req)  # type: ignore[misc]

    @contextmanager
    def serving(self, reqs: Sequence[Any] | None) -> Iterator[None]:
        """The requests of the batch that is about to run, in its order."""
        self._reqs = reqs
        try:
            yield
        finally:
            self._reqs = None

    def finish(self, req: Any) -> None:
        """Report a finished answer. Its last block counts as far as the client is shown it."""
        request = self._admit(req)
        if request.identity is not None:
            self._update([request], [req.output_ids_through_stop])
        self.batch.finish([request])
        del self._admitted[req]

    def step(self, forward_batch: Any, full_logits: torch.Tensor, states: list[Any]) -> list[bool]:
        reqs, width = self._running(forward_batch), self.block_size
        # A block may begin within what is committed: the prompt, or the output of a request that was retracted.
        known = np.array([len(req.origin_input_ids) + len(req.output_ids) - req.dllm_block_offset for req in reqs])
        known = known.clip(0, width)[:, None]
        if known.min() < width and (slots := self._slots(reqs)) is not None:
            # The marker's block starts where its committed text ends, so each row is shifted left by that much.
            columns, starts = np.arange(width), width * np.arange(len(reqs))[:, None]
            source = np.where(columns + known < width, starts + columns + known, -1)
            places = np.where(columns >= known, starts + columns - known, -1)
            source_of, place_of = to_device(np.stack([source, places]), full_logits.device)
            block = self._with_holes(forward_batch.input_ids[source_of]).masked_fill(source_of < 0, PADDING)
            self._mark(full_logits, slots, block, place_of.flatten())
        return super().step(forward_batch, full_logits, states)  # type: ignore[misc]

    def _mark(self, logits: torch.Tensor, slots: torch.Tensor, block: torch.Tensor, places: torch.Tensor) -> None:
        """The shapes are those of `BatchMarker.mark_block`."""
        self.batch.mark_block(logits, slots, block, places, threshold=getattr(self, "threshold", None))

    def _with_holes(self, tokens: torch.Tensor) -> torch.Tensor:
        """(n, block size), with UNDECIDED at the positions that this step may fill."""
        return tokens.masked_fill(tokens == self.mask_id, UNDECIDED)

    def _running(self, forward_batch: Any) -> Sequence[Any]:
        if self._reqs is None or len(self._reqs) != forward_batch.batch_size:
            raise WatermarkError("SGLang ran a step without saying for which requests, so it cannot be marked.")
        return self._reqs

    def _slots(self, reqs: Sequence[Any]) -> torch.Tensor | None:
        """(requests,), with each one's state brought up to date. None if no request is to be marked."""
        requests = [self._admit(req) for req in reqs]
        if all(request.identity is None for request in requests):
            return None
        return self._update(requests, [req.output_ids for req in reqs])

    def _update(self, requests: Sequence[Request], outputs: Sequence[Sequence[int]]) -> torch.Tensor:
        """SGLang commits on the host, so the new tokens go from there. Returns the slots (requests,)."""
        for request, output in zip(requests, outputs, strict=True):
            fed, self._fed[request] = self._fed.get(request, 0), len(output)
            if len(output) < fed:
                self.batch.release(request)
            elif request.slot is not None and request.identity is not None:
                self.batch.extend(request, output[fed:])
        return self.batch.slots_of(requests, dict(zip(requests, outputs, strict=True)).__getitem__)

    def _admit(self, req: Any) -> Request:
        if req not in self._admitted:  # no algorithm heeds a request's temperature: all emit the argmax
            self._admitted[req] = self.batch.admit(req.rid, req.sampling_params.custom_params, req.origin_input_ids)
        return self._admitted[req]


class _RenoisingMixin(_MaskedMixin):
    """DiffusionGemma has no masks: every position is drawn again on every step."""

    def _with_holes(self, tokens: torch.Tensor) -> torch.Tensor:
        return torch.full_like(tokens, UNDECIDED)


class _NemotronMixin(_MaskedMixin):
    """Nemotron takes each block's first token from a causal pass over the text so far, and fills in the rest."""

    def run(self, model_runner: Any, forward_batch: Any, algo_states: Any = None) -> Any:
        result = super().run(model_runner, forward_batch, algo_states)  # type: ignore[misc]
        if forward_batch.forward_mode.is_dllm_extend() or self._reqs is None:
            return result
        if (slots := self._slots(self._running(forward_batch))) is not None:
            logits, states = result[0].next_token_logits, result[3]
            block, places = torch.full_like(slots[:, None], UNDECIDED), torch.arange(len(slots), device=slots.device)
            self.batch.mark_block(logits, slots, block, places)
            for state, token in zip(states, logits.argmax(dim=-1), strict=True):
                state["seed"] = token
        return result

    def _mark(self, logits: torch.Tensor, slots: torch.Tensor, block: torch.Tensor, places: torch.Tensor) -> None:
        """It never writes the mask, but counts its probability. So that is hidden from the mark, and then put back."""
        of_mask = logits[:, self.mask_id].clone()
        logits[:, self.mask_id].fill_(-math.inf)
        super()._mark(logits, slots, block, places)
        logits[:, self.mask_id] = of_mask


MIXINS: dict[str, type] = {
    "LowConfidence": _MaskedMixin,
    "JointThreshold": _MaskedMixin,
    "JointThresholdInDel": _MaskedMixin,
    "Gemma4Renoise": _RenoisingMixin,
    "NemotronFastDiffuser": _NemotronMixin,
}


def marked(algorithm: type, settings: Settings) -> type:
    """The subclass of one of SGLang's algorithms that marks."""
    return type(PREFIX + algorithm.__name__, (MIXINS[algorithm.__name__], algorithm), {"settings": settings})
