"""diffusers' `LLaDA2Pipeline`: a mask-based schedule, so every policy works."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from dlm_wm.embed.denoising import Proposal
from dlm_wm.embed.logits import truncate
from dlm_wm.embed.schedule import Schedule, extra_steps
from dlm_wm.embed.tables import PADDING
from dlm_wm.integrations.blocks import with_block_mask
from dlm_wm.integrations.diffusers.schedulers import own_scheduler, threshold_of
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.shallow_copies import watch
from dlm_wm.loading.profiles import Profile


class LLaDA2Call:
    def __init__(self, order: EmbedRequest, pipeline: Any, profile: Profile) -> None:
        self._order, self._marking = order, order.marking
        self._block, self._steps_before, model = slice(0, 0), 0, pipeline.model
        genuine = str(getattr(getattr(model, "config", None), "model_type", "")).startswith("llada2")
        if genuine or profile.attention_block:  # the pipeline passes only a padding mask
            model = with_block_mask(model, lambda: self._block_length, additive=genuine or profile.loop == "llada2")
        self.model = watch(model, self._see)
        self.scheduler = own_scheduler(
            pipeline.scheduler, set_timesteps=self._plan, step=self._step, check_block_should_continue=self._go_on
        )

    def _plan(self, set_timesteps: Callable[..., None], *args: Any, block_length: int, **options: Any) -> None:
        self._block_length = block_length
        set_timesteps(*args, block_length=block_length, **options)

    def _see(self, ids: torch.Tensor, attention_mask: torch.Tensor, **_: Any) -> None:
        """The scheduler sees one block only. The text before it, and which positions count, come from here."""
        self._canvas = torch.where(attention_mask.bool(), ids, PADDING).cpu().numpy()

    def _begin_block(self, block: slice, mask_id: int) -> None:
        if not self._steps_before:
            self._run = self._order.run(mask_id, len(self._canvas))
        steps = self.scheduler.num_inference_steps
        extra = extra_steps(self._marking.budget, self._steps_before, steps) if self._marking.remasks else 0
        self._block, self._schedule = block, Schedule(steps, -(-(block.stop - block.start) // steps), extra)
        self._steps_before += steps

    def _step(
        self, step: Callable[..., Any], *, model_output: torch.Tensor, sample: torch.Tensor, **options: Any
    ) -> Any:
        canvas, mask_id = self._canvas, options["mask_token_id"]
        block = slice(canvas.shape[1] - sample.shape[1], canvas.shape[1])
        if block != self._block:
            self._begin_block(block, mask_id)
        run = self._run
        masked = np.zeros(canvas.shape, bool)
        masked[:, block] = (canvas[:, block] == mask_id) & ~options["prompt_mask"].cpu().numpy()
        canvas[(canvas == mask_id) & ~masked] = PADDING  # typed into the prompt, or left behind a row's end

        temperature = 0 if options["sampling_method"] == "greedy" else options["temperature"]
        if temperature and not self._marking.off:  # cut before the bias, not after it
            model_output = truncate(model_output, temperature, options.pop("top_k"), options.pop("top_p"))
        if self._marking.threshold is None:
            run.threshold = threshold_of(self.scheduler, options)
        # Written tokens are defended against the scheduler's edits, and so their logits go in too.
        output_here = run.track(canvas) & (canvas != PADDING) & (np.arange(canvas.shape[1]) >= block.start)
        where = torch.as_tensor(output_here[:, block], device=model_output.device)
        logits = model_output[where]
        if not self._marking.off:
            logits[torch.as_tensor(masked[output_here], device=logits.device), mask_id] = -torch.inf
        biased = model_output.index_put((where,), run.begin_step(canvas, output_here, logits, temperature))
        output = step(model_output=biased, sample=sample, **options)

        def widened(values: torch.Tensor, rest: np.ndarray | float) -> np.ndarray:
            whole = np.broadcast_to(rest, canvas.shape).copy()
            whole[:, block] = values.cpu().numpy()
            return np.where(canvas == PADDING, rest, whole)

        proposal = Proposal(
            widened(output.prev_sample, canvas),
            widened(output.sampled_tokens, canvas),
            widened(output.sampled_probs, 0.0),
        )
        self._canvas = run.finish_step(proposal, self._schedule, block)

        result = sample.new_tensor(self._canvas[:, block])
        result = torch.where(result == PADDING, output.prev_sample, result)
        changed = result != sample
        output.prev_sample = result
        output.transfer_index = changed & (sample == mask_id)
        output.editing_transfer_index = changed & (sample != mask_id)
        output.sampled_tokens = torch.where(changed, result, output.sampled_tokens)  # read for end-of-text
        return output

    def _go_on(self, check: Callable[..., bool], **state: Any) -> bool:
        unfinished = self._canvas[~state["finished"].cpu().numpy(), self._block]
        return (self._schedule.steps_left > 0 and bool((unfinished == self._run.mask_id).any())) or check(**state)
