"""vLLM's diffusion samplers, which ignore logits processors. Each is wrapped, and given marked logits."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from dlm_wm.embed.tables import PADDING, UNDECIDED
from dlm_wm.serving.batch import to_device
from dlm_wm.serving.settings import Settings
from dlm_wm.serving.vllm.processors import SlotProcessor

Mark = Callable[..., None]  # BatchMarker.mark, with all but the logits and their places filled in


class _MarkedSampler:
    """Takes the place of a diffusion sampler, and hands it marked logits."""

    def __init__(self, settings: Settings, sampler: Any) -> None:
        self._sampler, self._slots = sampler, SlotProcessor(settings)
        self._slots.follow(sampler.req_states)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)

    def add_request(self, req_idx: int, sampling_params: Any) -> None:
        self._slots.add_request(req_idx, sampling_params)
        self._sampler.add_request(req_idx, sampling_params)

    def __call__(self, logits: torch.Tensor, input_batch: Any, *args: Any, **kwargs: Any) -> Any:
        def sample(given: torch.Tensor) -> Any:
            return self._sampler(given, input_batch, *args, **kwargs)

        # A request has a row of logits for each position of its canvas, fewer near the length limit, none in prefill.
        sizes = np.diff(input_batch.cu_num_logits_np[: input_batch.num_reqs + 1])
        decoding = np.flatnonzero(sizes)
        on_host = input_batch.idx_mapping_np[decoding]
        requests = self._slots.requests(on_host)
        if not input_batch.num_draft_tokens or not any(requests):
            return sample(logits)

        slots = to_device(on_host, logits.device)
        bounds = input_batch.seq_lens_cpu_upper_bound.numpy()[decoding]
        texts = self._slots.texts(on_host, self._sampler.req_states.total_len.gpu[slots], bounds)
        inside = np.arange(self._sampler.canvas_length) < sizes[decoding, None]
        block = self._block(slots).masked_fill(to_device(~inside, logits.device), PADDING)
        mark = partial(self._slots.marker.mark, requests=requests, texts=texts, block=block)
        return self._step(sample, mark, logits, to_device(np.flatnonzero(inside), logits.device))

    def _block(self, slots: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    def _step(self, sample: Callable[..., Any], mark: Mark, logits: torch.Tensor, places: torch.Tensor) -> Any:
        raise NotImplementedError


class MarkedMaskedSampler(_MarkedSampler):
    """Nemotron's: a position is a mask until it is revealed, and then stays."""

    def _block(self, slots: torch.Tensor) -> torch.Tensor:
        canvas = self._sampler.diffusion_states.canvas[slots]
        return canvas.masked_fill(canvas == self._sampler.mask_token_id, UNDECIDED)

    def _step(self, sample: Callable[..., Any], mark: Mark, logits: torch.Tensor, places: torch.Tensor) -> Any:
        sampler, logits = self._sampler, logits.float()
        logits[:, sampler.mask_token_id] = -math.inf  # as the sampler will, so that the floor is under a real token
        mark(logits, places=places, threshold=math.exp(sampler.log_threshold) if sampler.threshold_mode else None)
        return sample(logits)


class MarkedGemmaSampler(_MarkedSampler):
    """DiffusionGemma's: every position is drawn again on every step, and the last step's argmax is emitted."""

    def _block(self, slots: torch.Tensor) -> torch.Tensor:
        states = self._sampler.diffusion_states
        return torch.where(states.pin_mask[slots], states.seed_canvas[slots], UNDECIDED)

    def _step(self, sample: Callable[..., Any], mark: Mark, logits: torch.Tensor, places: torch.Tensor) -> Any:
        sampler, states = self._sampler, self._sampler.diffusion_states
        if states.step_allowed is not None:  # the logits are those of a few labels: a classification, and no text
            return sample(logits)
        mark = partial(mark, greedy=True)
        if not hasattr(sampler, "compute_logits"):
            logits = logits.float()
            mark(logits, places=places)
            return sample(logits)

        # Newer releases pass hidden states, and project them a tile at a time to save memory. The sampler gets row
        # numbers in their place, so that each tile says which rows it holds. It pads a tile with zeros.
        hidden, project = logits, sampler.compute_logits

        def project_and_mark(numbers: torch.Tensor) -> torch.Tensor:
            rows = numbers[:, 0] - 1
            tile = project(hidden[rows].masked_fill(numbers == 0, 0)).float()
            mark(tile, places=places[rows].masked_fill(rows < 0, -1))
            return tile

        sampler.compute_logits = project_and_mark
        try:
            return sample(torch.arange(1, len(hidden) + 1, device=hidden.device)[:, None])
        finally:
            sampler.compute_logits = project


SAMPLERS: dict[str, type[_MarkedSampler]] = {
    "MaskedDiffusionSampler": MarkedMaskedSampler,
    "DiffusionSampler": MarkedGemmaSampler,
}
