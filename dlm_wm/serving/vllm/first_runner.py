"""vLLM's first model runner, which its CPU build uses and 0.35 no longer has. Requests move between its rows."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from types import ModuleType
from typing import Any, ClassVar

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING
from dlm_wm.embed.tokens import to_device
from dlm_wm.serving.batch import BatchMarker, drafts_before
from dlm_wm.serving.compatibility import after, require, require_function, wrap
from dlm_wm.serving.vllm.requests import RequestTable

Rows = tuple[torch.Tensor, torch.Tensor | None]  # the slots (n,) of n rows of logits, and the drafts (n, d) before them
_GREEDY_BELOW = 1e-5  # the temperature, as vLLM has it


class FirstRunnerHooks:
    """Marks the logits between the sampler's truncation and its draw, and feeds the tokens that it commits."""

    # The rejection sampler truncates in a function of its module, which does not say for which runner.
    _verifying: ClassVar[tuple[BatchMarker, Rows] | None] = None

    def __init__(self, runner: Any, batch: BatchMarker, drafts: int) -> None:
        """drafts: the most that a request has in one step."""
        require(runner, "input_batch.req_ids", "requests", "discard_request_mask.np", "sampler.apply_temperature")
        self._runner, self._batch, self._drafts = runner, batch, drafts
        self._truncate = require_function(_module_of(runner.sampler.topk_topp_sampler), "apply_top_k_top_p", "logits")
        self._last_rows: Rows | None = None  # during a step: the row that each request draws after all its drafts
        self.requests = RequestTable(runner, batch)
        wrap(runner, "_sample", self._step, "logits", "spec_decode_metadata")
        wrap(runner.sampler, "sample", self._draw, "logits", "sampling_metadata")
        if drafts:
            require(runner, "rejection_sampler")
            _mark_when_verifying(_module_of(runner.rejection_sampler))

    def _step(self, sample: Callable[..., Any], logits: torch.Tensor, spec_decode_metadata: Any) -> Any:
        runner, batch = self._runner, self._batch
        requests = [self.requests[each] for each in runner.input_batch.req_ids]
        if all(request.identity is None for request in requests):
            return sample(logits, spec_decode_metadata)
        slots = batch.slots_of(requests, lambda request: runner.requests[request.id].output_token_ids)
        self._last_rows = slots, None
        if spec_decode_metadata is not None:
            draft_rows, self._last_rows = self._rows_of(slots, spec_decode_metadata)
            FirstRunnerHooks._verifying = batch, draft_rows
        try:
            output = sample(logits, spec_decode_metadata)
        finally:
            self._last_rows = FirstRunnerHooks._verifying = None
        tokens = output.sampled_token_ids  # a rejected draft is -1, which is PADDING
        # vLLM also draws for a prompt that it has only partly read, and throws that token away.
        if (discarded := runner.discard_request_mask.np[: len(requests)]).any():
            tokens = tokens.masked_fill(to_device(discarded[:, None].copy(), batch.device), PADDING)
        batch.advance(slots, tokens)
        return output

    def _rows_of(self, slots: torch.Tensor, speculation: Any) -> tuple[Rows, Rows]:
        """The rows that judge each draft, and the rows that follow each request's last draft."""
        counts = np.array(speculation.num_draft_tokens)
        firsts, requests = counts.cumsum() - counts, np.arange(len(counts))
        owners = requests.repeat(counts)
        request = np.concatenate([owners, requests])
        earlier = np.concatenate([np.arange(len(owners)) - firsts[owners], counts])
        request_of, first, count = to_device(np.stack([request, firsts[request], earlier]), slots.device)
        slots, drafts = slots[request_of], drafts_before(speculation.draft_token_ids, first, count, self._drafts)
        return (slots[: len(owners)], drafts[: len(owners)]), (slots[len(owners) :], drafts[len(owners) :])

    def _draw(
        self, draw: Callable[..., Any], logits: torch.Tensor, sampling_metadata: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """vLLM truncates and draws in one call. So we truncate with its functions, mark, and let it only draw."""
        given = sampling_metadata
        if self._last_rows is None:
            return draw(logits, given, *args, **kwargs)
        if not given.all_greedy:
            logits = self._runner.sampler.apply_temperature(logits, given.temperature, given.all_random)
            for processor in given.logitsprocs.argmax_invariant:  # min-p is one
                logits = processor.apply(logits)
            logits = self._truncate(logits, given.top_k, given.top_p)
            unscaled = (given.temperature >= _GREEDY_BELOW).to(given.temperature.dtype)
            given = replace(given, temperature=unscaled, top_k=None, top_p=None, logitsprocs=type(given.logitsprocs)())
        self._batch.mark_next(logits, *self._last_rows)
        return draw(logits, given, *args, **kwargs)


@cache  # once for each process
def _mark_when_verifying(rejection: ModuleType) -> None:
    def mark(logits: torch.Tensor, *_: Any, **__: Any) -> None:
        if FirstRunnerHooks._verifying:
            batch, rows = FirstRunnerHooks._verifying
            batch.mark_next(logits, *rows)

    after(rejection, "apply_sampling_constraints", mark, "logits")


def _module_of(instance: object) -> ModuleType:
    return sys.modules[type(instance).__module__]
