"""diffusers' `LLaDA2Pipeline`: a mask-based schedule, so every policy works."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING
from dlm_wm.embed.denoising import Proposal
from dlm_wm.embed.logits import truncate
from dlm_wm.embed.schedule import Schedule, extra_steps
from dlm_wm.inference.blocks import with_block_mask
from dlm_wm.inference.shallow_copies import watch
from dlm_wm.integrations.diffusers.schedulers import own_scheduler, threshold_of
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.seeds import Randomness, seeds_from
from dlm_wm.loading.profiles import Profile


class LLaDA2Call:
    """One call of the pipeline. It runs with `model` and `scheduler` in the place of its own."""

    def __init__(self, request: EmbedRequest, pipeline: Any, profile: Profile) -> None:
        self._request, self._config = request, request.config
        self.prompts: list[np.ndarray] = []
        self._block, self._steps_before, model = slice(0, 0), 0, pipeline.model
        is_llada2 = str(getattr(getattr(model, "config", None), "model_type", "")).startswith("llada2")
        if is_llada2 or profile.attention_block:  # the pipeline passes only a padding mask
            model = with_block_mask(model, lambda: self._block_length, additive=is_llada2 or profile.loop == "llada2")
        self.model = watch(model, self._note_input)
        self.scheduler = own_scheduler(
            pipeline.scheduler,
            set_timesteps=self._set_timesteps,
            step=self._step,
            check_block_should_continue=self._should_continue,
        )

    def _set_timesteps(self, set_timesteps: Callable[..., None], *args: Any, block_length: int, **options: Any) -> None:
        self._block_length = block_length
        set_timesteps(*args, block_length=block_length, **options)

    def _note_input(self, ids: torch.Tensor, attention_mask: torch.Tensor, **_: Any) -> None:
        """The scheduler sees one block only. The text before it, and which positions count, come from here."""
        self._canvas = torch.where(attention_mask.bool(), ids, PADDING).cpu().numpy()

    def _begin_block(
        self, block: slice, mask_id: int, temperature: float, generator: Randomness, device: torch.device
    ) -> None:
        if not self._steps_before:
            seeds = seeds_from(generator, len(self._canvas), device) if temperature else None
            self._state = self._request.new_state(mask_id, len(self._canvas), "drawn", seeds)
            self.prompts = [row[(row == mask_id).cumsum() == 0] for row in self._canvas]
        steps = self.scheduler.num_inference_steps
        extra = extra_steps(self._config.budget, self._steps_before, steps) if self._config.remasks else 0
        self._block, self._schedule = block, Schedule(steps, -(-(block.stop - block.start) // steps), extra)
        self._steps_before += steps

    def _step(
        self, step: Callable[..., Any], *, model_output: torch.Tensor, sample: torch.Tensor, **options: Any
    ) -> Any:
        """`scheduler.step`. model_output: (batch, block, vocabulary). sample: the block's tokens, (batch, block)."""
        canvas, mask_id = self._canvas, options["mask_token_id"]
        block = slice(canvas.shape[1] - sample.shape[1], canvas.shape[1])
        temperature = 0 if options["sampling_method"] == "greedy" else options["temperature"]
        if block != self._block:
            self._begin_block(block, mask_id, temperature, options.get("generator"), sample.device)
        state = self._state
        masked = np.zeros(canvas.shape, bool)
        masked[:, block] = (canvas[:, block] == mask_id) & ~options["prompt_mask"].cpu().numpy()
        canvas[(canvas == mask_id) & ~masked] = PADDING  # typed into the prompt, or left behind a row's end

        if temperature and not self._config.off:  # cut before the bias, not after it
            model_output = truncate(model_output, temperature, options.pop("top_k"), options.pop("top_p"))
        if self._config.threshold is None:
            state.threshold = threshold_of(self.scheduler, options)
        # Written tokens are defended against the scheduler's edits, and so their logits go in too.
        in_output = state.track(canvas) & (canvas != PADDING) & (np.arange(canvas.shape[1]) >= block.start)
        where = torch.as_tensor(in_output[:, block], device=model_output.device)
        logits = model_output[where]
        if not self._config.off:
            logits[torch.as_tensor(masked[in_output], device=logits.device), mask_id] = -torch.inf
        biased = model_output.index_put((where,), state.begin_step(canvas, in_output, logits, temperature))
        output = step(model_output=biased, sample=sample, **options)

        def on_canvas(values: torch.Tensor, rest: np.ndarray | float) -> np.ndarray:
            """The block's values (batch, block) as (batch, length), with `rest` elsewhere and on padding."""
            whole = np.broadcast_to(rest, canvas.shape).copy()
            whole[:, block] = values.cpu().numpy()
            return np.where(canvas == PADDING, rest, whole)

        proposal = Proposal(
            on_canvas(output.prev_sample, canvas),
            on_canvas(output.sampled_tokens, canvas),
            on_canvas(output.sampled_probs, 0.0),
        )
        self._canvas = state.finish_step(proposal, self._schedule, block)

        result = sample.new_tensor(self._canvas[:, block])
        result = torch.where(result == PADDING, output.prev_sample, result)
        changed = result != sample
        output.prev_sample = result
        output.transfer_index = changed & (sample == mask_id)
        output.editing_transfer_index = changed & (sample != mask_id)
        output.sampled_tokens = torch.where(
            changed, result, output.sampled_tokens
        )  # the pipeline looks here for an end token
        return output

    def _should_continue(self, check: Callable[..., bool], **state: Any) -> bool:
        """A block goes on while it has masks, which a policy may have put back."""
        unfinished = self._canvas[~state["finished"].cpu().numpy(), self._block]
        return (self._schedule.steps_left > 0 and bool((unfinished == self._state.mask_id).any())) or check(**state)
