"""SGLang's diffusion algorithms, each as a subclass whose steps get marked logits."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np
import torch

from dlm_wm.embed.tables import UNDECIDED
from dlm_wm.errors import WatermarkError
from dlm_wm.serving.batch import BatchMarker, Request, Texts, to_device
from dlm_wm.serving.settings import Settings

PREFIX = "Marked"


class _MaskedMixin:
    """For the algorithms that fill in masks. Those that edit see a marked token defended by its logits."""

    settings: ClassVar[Settings]
    block_size: int
    mask_id: int

    def __init__(self, config: Any) -> None:
        super().__init__(config)  # type: ignore[call-arg]
        self._marker = BatchMarker(self.settings)
        self._admitted: WeakKeyDictionary[Any, Request | None] = WeakKeyDictionary()
        self._reqs: Sequence[Any] | None = None

    @classmethod
    def validate_request(cls, req: Any) -> str | None:
        """SGLang answers a message from here with HTTP 400."""
        try:
            cls.settings.identity_for(req.sampling_params.custom_params)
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

    def step(self, forward_batch: Any, full_logits: torch.Tensor, states: list[Any]) -> list[bool]:
        reqs, device = self._reqs, full_logits.device
        if reqs is None or len(reqs) != forward_batch.batch_size:
            raise WatermarkError("SGLang ran a step without saying for which requests, so it cannot be marked.")
        # A block may begin within what is committed: the prompt, or the output of a request that was retracted.
        starts = np.array([req.dllm_block_offset for req in reqs])
        committed = np.array([len(req.origin_input_ids) + len(req.output_ids) for req in reqs]) - starts
        requests = [self._admit(req) for req in reqs]
        if any(requests) and committed.min() < self.block_size:
            fixed = to_device(np.arange(self.block_size) < committed[:, None], device)
            tokens = forward_batch.input_ids.view(len(reqs), self.block_size)
            block = tokens.masked_fill(self._undecided(tokens) & ~fixed, UNDECIDED)
            texts = Texts.on_host(requests, [req.output_ids for req in reqs], starts, device)
            self._marker.mark(full_logits, requests, texts, block, threshold=getattr(self, "threshold", None))
        return super().step(forward_batch, full_logits, states)  # type: ignore[misc]

    def _admit(self, req: Any) -> Request | None:
        if req not in self._admitted:  # no algorithm heeds a request's temperature: all emit the argmax
            self._admitted[req] = self._marker.admit(req.sampling_params.custom_params, req.origin_input_ids)
        return self._admitted[req]

    def _undecided(self, tokens: torch.Tensor) -> torch.Tensor:
        return tokens == self.mask_id


class _RenoisingMixin(_MaskedMixin):
    """DiffusionGemma has no masks: every position is drawn again on every step."""

    def _undecided(self, tokens: torch.Tensor) -> torch.Tensor:
        return torch.ones_like(tokens, dtype=torch.bool)


MIXINS: dict[str, type] = {
    "LowConfidence": _MaskedMixin,
    "JointThreshold": _MaskedMixin,
    "JointThresholdInDel": _MaskedMixin,
    "Gemma4Renoise": _RenoisingMixin,
}


def marked(algorithm: type, settings: Settings) -> type:
    return type(PREFIX + algorithm.__name__, (MIXINS[algorithm.__name__], algorithm), {"settings": settings})
