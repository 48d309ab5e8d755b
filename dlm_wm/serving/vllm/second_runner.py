"""vLLM's second model runner, which GPUs use. A request keeps one slot of its tables, and has the same one in ours."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING
from dlm_wm.errors import WatermarkError
from dlm_wm.serving.batch import BatchMarker, drafts_before
from dlm_wm.serving.compatibility import after, require, wrap
from dlm_wm.serving.vllm.requests import RequestTable

_ROWS = "logits", "expanded_idx_mapping", "idx_mapping", "idx_mapping_np", "pos", "input_ids", "expanded_local_pos"


class SecondRunnerHooks:
    """Keeps the marker's state in step with the runner's, whichever sampler commits the tokens."""

    def __init__(self, runner: Any, batch: BatchMarker, *, truncates_first: bool = True) -> None:
        require(runner, "req_states.req_id_to_index")
        self._runner, self._batch = runner, batch
        self.requests = RequestTable(runner, batch, truncates_first=truncates_first)
        after(runner, "add_requests", self._place, "scheduler_output")
        wrap(runner, "sample", self._step, "hidden_states", "input_batch")

    def _place(self, _: None, scheduler_output: Any) -> None:
        for new in scheduler_output.scheduled_new_reqs:
            slot = self._runner.req_states.req_id_to_index[new.req_id]
            self._batch.place(self.requests[new.req_id], new.prefill_token_ids[new.prompt_len :], slot)

    def _step(self, sample: Callable[..., Any], hidden_states: Any, input_batch: Any, *args: Any, **kwargs: Any) -> Any:
        result = sample(hidden_states, input_batch, *args, **kwargs)
        if self._batch.marked[input_batch.idx_mapping_np].any():
            tokens, counts = result[0].sampled_token_ids, result[0].num_sampled
            # What lies past a request's count is a rejected draft, an unfinished block, or a draw within its prompt.
            committed = torch.arange(tokens.shape[1], device=tokens.device) < counts[:, None]
            self._batch.advance(input_batch.idx_mapping, torch.where(committed, tokens, PADDING))
        return result


class AutoregressiveHooks(SecondRunnerHooks):
    """Marks the logits between the sampler's truncation and its draw. The rejection sampler gets them there too."""

    def __init__(self, runner: Any, batch: BatchMarker, drafts: int) -> None:
        """drafts: the most that a request has in one step."""
        super().__init__(runner, batch)
        require(runner, "sampler.needs_logits_processing")
        self._drafts = drafts
        wrap(runner.sampler, "apply_sampling_params", self._process, *_ROWS)
        draw = "processed_logits", "expanded_idx_mapping", "idx_mapping_np", "pos", "top_k", "top_p"
        wrap(runner.sampler, "_sample_random", self._draw, *draw)

    def _place(self, _: None, scheduler_output: Any) -> None:
        super()._place(_, scheduler_output)
        # The sampler then processes a float32 copy of the logits, and takes raw log-probabilities from the original.
        sampler = self._runner.sampler
        sampler.needs_logits_processing |= self._batch.marked
        if hasattr(sampler, "may_mask_logits"):
            sampler.may_mask_logits |= self._batch.marked

    def _step(self, sample: Callable[..., Any], hidden_states: Any, input_batch: Any, *args: Any, **kwargs: Any) -> Any:
        steps = self._batch.steps
        result = super()._step(sample, hidden_states, input_batch, *args, **kwargs)
        sharded = getattr(self._runner, "batch_sharder", None) is not None  # this rank may have had no marked row
        if self._batch.steps == steps and not sharded and self._batch.marked[input_batch.idx_mapping_np].any():
            raise WatermarkError(
                "vLLM drew tokens without passing them through dlm-wm. Install a release that docs/serving.md lists."
            )
        return result

    def _process(
        self,
        process: Callable[..., torch.Tensor],
        logits: torch.Tensor,
        slots: torch.Tensor,
        request_slots: torch.Tensor,
        request_slots_np: np.ndarray,
        positions: torch.Tensor,
        tokens: torch.Tensor,
        earlier_drafts: torch.Tensor,
        *args: Any,
        **kwargs: Any,
    ) -> torch.Tensor:
        """logits are (rows, vocabulary). slots, positions, the input tokens and earlier_drafts are (rows,)."""
        rows = slots, request_slots, request_slots_np, positions, tokens, earlier_drafts
        if not self._batch.marked[request_slots_np].any():
            return process(logits, *rows, *args, **kwargs)
        logits, drafts = process(logits, *rows, *args, **kwargs | {"skip_top_k_top_p": False}), None
        if len(logits) > len(request_slots_np):  # a request's first row has its last token, and the others its drafts
            first = torch.arange(1, len(logits) + 1, device=logits.device) - earlier_drafts
            drafts = drafts_before(tokens, first, earlier_drafts, self._drafts)
        self._batch.mark_next(logits, slots, drafts)
        return logits

    def _draw(
        self, draw: Callable[..., Any], logits: torch.Tensor, slots: torch.Tensor, slots_np: np.ndarray, *rest: Any
    ) -> Any:
        """Marked logits are truncated already. The flags after top-k and top-p choose kernels that truncate."""
        if self._batch.marked[slots_np].any():
            positions, _top_k, _top_p, *flags = rest
            rest = (positions, None, None, *(False for _ in flags))
        return draw(logits, slots, slots_np, *rest)
