"""vLLM's diffusion samplers, which ignore logits processors. Each is wrapped, and given marked logits."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING, UNDECIDED
from dlm_wm.embed.tokens import to_device
from dlm_wm.serving.batch import BatchMarker
from dlm_wm.serving.compatibility import require, require_function

Mark = Callable[..., None]  # BatchMarker.mark_block, with the slots and the block filled in
Sample = Callable[[torch.Tensor], Any]  # the wrapped sampler, with all but its first argument filled in


class MarkedSampler:
    """Takes the place of a diffusion sampler, and hands it marked logits."""

    truncates_first: ClassVar[bool]  # whether the mark sees the logits after top-k and top-p
    _needs: ClassVar[tuple[str, ...]]  # the sampler's attributes that the subclass reads

    def __init__(self, sampler: Any, batch: BatchMarker) -> None:
        require(sampler, "canvas_length", *self._needs)
        self._sampler, self._batch = sampler, batch

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)

    def __call__(self, logits: torch.Tensor, input_batch: Any, *args: Any, **kwargs: Any) -> Any:
        def sample(given: torch.Tensor) -> Any:
            return self._sampler(given, input_batch, *args, **kwargs)

        # A request has a row of logits for each position of its canvas, fewer near the length limit, none in prefill.
        sizes = np.diff(input_batch.cu_num_logits_np[: input_batch.num_reqs + 1])
        decoding = np.flatnonzero(sizes)
        slots_np = input_batch.idx_mapping_np[decoding]
        if not input_batch.num_draft_tokens or not self._batch.marked[slots_np].any():
            return sample(logits)

        inside = np.arange(self._sampler.canvas_length) < sizes[decoding, None]
        slots, outside, places = (
            to_device(each, logits.device) for each in (slots_np, ~inside, inside.ravel().nonzero()[0])
        )
        mark = partial(self._batch.mark_block, slots=slots, block=self._block(slots).masked_fill(outside, PADDING))
        return self._step(sample, mark, logits, places, slots, slots_np)

    def _block(self, slots: torch.Tensor) -> torch.Tensor:
        """(n, canvas length): the tokens that will stay, and UNDECIDED."""
        raise NotImplementedError

    def _step(
        self, sample: Sample, mark: Mark, logits: torch.Tensor, places: torch.Tensor, slots: torch.Tensor, slots_np: Any
    ) -> Any:
        """logits: (rows, vocabulary). places: (rows,), in the flattened canvases of the slots (n,)."""
        raise NotImplementedError


class MarkedMaskedSampler(MarkedSampler):
    """Nemotron's: a position is a mask until it is revealed, and then stays."""

    truncates_first = True
    _needs = (
        "diffusion_states.canvas",
        "mask_token_id",
        "threshold_mode",
        "log_threshold",
        "sampling_states.temperature",
    )

    def __init__(self, sampler: Any, batch: BatchMarker) -> None:
        super().__init__(sampler, batch)
        require(sampler, "sampling_states.get_top_k_top_p")
        module, parameters = sys.modules[type(sampler).__module__], ("logits", "temperatures", "top_k", "top_p")
        self._truncate = require_function(module, "_filter_sampling_logits", *parameters, "mask_token_id")

    def _block(self, slots: torch.Tensor) -> torch.Tensor:
        canvas = self._sampler.diffusion_states.canvas[slots]
        return canvas.masked_fill(canvas == self._sampler.mask_token_id, UNDECIDED)

    def _step(
        self, sample: Sample, mark: Mark, logits: torch.Tensor, places: torch.Tensor, slots: torch.Tensor, slots_np: Any
    ) -> Any:
        sampler, states = self._sampler, self._sampler.sampling_states
        row_slots = slots[places // sampler.canvas_length]
        top_k, top_p, _ = states.get_top_k_top_p(row_slots, slots_np, logits.shape[1])
        if top_k is None and top_p is None:
            logits = logits.float()
            logits[:, sampler.mask_token_id].fill_(-math.inf)  # as the sampler will, so that a real token is the best
        else:
            logits = self._truncate(logits, states.temperature.gpu[row_slots], top_k, top_p, sampler.mask_token_id)
        mark(logits, places=places, threshold=math.exp(sampler.log_threshold) if sampler.threshold_mode else None)
        with _replaced(states, "get_top_k_top_p", lambda *_: (None, None, False)):
            return sample(logits)


class MarkedGemmaSampler(MarkedSampler):
    """DiffusionGemma's: every position is drawn again on every step, and the last step's argmax is emitted."""

    truncates_first = False  # its top-k and top-p limit what it tries on the way, and not what it emits
    _needs = "diffusion_states.pin_mask", "diffusion_states.seed_canvas", "diffusion_states.step_allowed"

    def _block(self, slots: torch.Tensor) -> torch.Tensor:
        states = self._sampler.diffusion_states
        return torch.where(states.pin_mask[slots], states.seed_canvas[slots], UNDECIDED)

    def _step(
        self, sample: Sample, mark: Mark, logits: torch.Tensor, places: torch.Tensor, slots: torch.Tensor, slots_np: Any
    ) -> Any:
        sampler, mark = self._sampler, partial(mark, greedy=True)
        if sampler.diffusion_states.step_allowed is not None:  # the logits of a few labels: a classification
            return sample(logits)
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

        with _replaced(sampler, "compute_logits", project_and_mark):
            return sample(torch.arange(1, len(hidden) + 1, device=hidden.device)[:, None])


SAMPLERS: dict[str, type[MarkedSampler]] = {
    "MaskedDiffusionSampler": MarkedMaskedSampler,
    "DiffusionSampler": MarkedGemmaSampler,
}


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)
