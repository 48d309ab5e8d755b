"""diffusers' `DiffusionGemmaPipeline`. It has no mask token: an undecided position holds a random one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from einops import rearrange

from dlm_wm.embed.canvas import PADDING
from dlm_wm.embed.denoising import NO_MASK, DenoisingState, Proposal
from dlm_wm.errors import WatermarkError
from dlm_wm.inference.shallow_copies import shallow_copy, watch
from dlm_wm.integrations.diffusers.schedulers import own_scheduler, threshold_of
from dlm_wm.integrations.holders import is_a
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.seeds import seeds_from
from dlm_wm.loading.profiles import Profile

NO_POLICY = "DiffusionGemma's schedules have no masks"


class DiffusionGemmaCall:
    """One call of the pipeline. It runs with `model` and `scheduler` in the place of its own."""

    def __init__(self, request: EmbedRequest, pipeline: Any, profile: Profile) -> None:
        self._request, self._config = request, request.config
        self._prefix: np.ndarray | None = None
        self.prompts: list[np.ndarray] = []
        self._state: DenoisingState | None = None
        inner = pipeline.model.model
        self.model = shallow_copy(
            pipeline.model, model=shallow_copy(inner, encoder=watch(inner.encoder, self._note_input))
        )
        self.scheduler = own_scheduler(pipeline.scheduler, step=self._step, step_correct=self._correct)

    def _note_input(self, input_ids: torch.Tensor, attention_mask: torch.Tensor, **_: Any) -> None:
        """The encoder reads the prompt, and then each finished canvas."""
        new = torch.where(attention_mask[:, -input_ids.shape[1] :].bool(), input_ids, PADDING).cpu().numpy()
        if self._prefix is None:
            self.prompts = list(new)
        self._prefix = new if self._prefix is None else np.hstack([self._prefix, new])

    def _with_prefix(self, canvas: torch.Tensor) -> np.ndarray:
        """The text so far, followed by the canvas (batch, canvas)."""
        assert self._prefix is not None
        return np.hstack([self._prefix, canvas.cpu().numpy()])

    def _step(
        self,
        step: Callable[..., Any],
        *,
        model_output: torch.Tensor,
        timestep: int,
        sample: torch.Tensor,
        **options: Any,
    ) -> Any:
        """`scheduler.step`. model_output: (batch, canvas, vocabulary). sample: (batch, canvas)."""
        if timestep == 0:
            self._committed = torch.zeros_like(sample, dtype=torch.bool)
        length, temperature = sample.shape[1], self._temperature(timestep, options)
        state = self._state = self._state or self._new_state(sample, temperature, options)
        canvas = self._with_prefix(sample.masked_fill(~self._committed, NO_MASK))
        # Kept tokens are defended against edits, and so their logits go in too.
        current = np.zeros(canvas.shape, bool)
        logits = rearrange(model_output, "batch canvas vocabulary -> (batch canvas) vocabulary")
        current[:, -length:] = True
        if self._config.threshold is None:
            state.threshold = threshold_of(self.scheduler, options)
        biased = state.begin_step(canvas, current, logits, temperature).view_as(model_output)
        output = step(model_output=biased, timestep=timestep, sample=sample, **options)
        if self._config.off:
            return output

        drawn = output.sampled_tokens
        if "transfer_index" in output:  # this schedule keeps what it commits; the others redraw all on every step
            self._committed = self._committed | output.transfer_index
            placed, proposed = self._committed, output.prev_sample.masked_fill(~self._committed, NO_MASK)
        else:  # noise left by the last step would be neither text nor marked
            placed, proposed = (
                (output.prev_sample == drawn) | (timestep + 1 == self.scheduler.num_inference_steps),
                drawn,
            )
        confidence = np.pad(output.sampled_probs.float().cpu().numpy(), ((0, 0), (canvas.shape[1] - length, 0)))
        mended = state.finish_step(Proposal(self._with_prefix(proposed), confidence=confidence))
        result = sample.new_tensor(mended[:, -length:])
        result = torch.where(result == NO_MASK, drawn, result)
        output.prev_sample = torch.where(placed, result, output.prev_sample)
        output.pred_logits = _swapped(output.pred_logits, drawn, result)
        output.sampled_tokens = result
        return output

    def _new_state(self, sample: torch.Tensor, temperature: float, options: dict[str, Any]) -> DenoisingState:
        """Only BlockRefinementScheduler commits a draw for good. The others draw every position anew at each step."""
        seeds = seeds_from(options.get("generator"), len(sample), sample.device) if temperature else None
        commits = is_a(self.scheduler, "BlockRefinementScheduler")
        return self._request.new_state(NO_MASK, len(sample), "drawn" if commits else "unseen", seeds)

    def _correct(
        self, correct: Callable[..., Any], *, model_output: torch.Tensor, sample: torch.Tensor, **options: Any
    ) -> Any:
        """`scheduler.step_correct`, which rewrites tokens from unbiased logits."""
        assert self._state is not None
        output = correct(model_output=model_output, sample=sample, **options)
        kept = self._state.without_harmful_edits(
            self._with_prefix(sample), self._with_prefix(output.prev_sample), model_output
        )
        output.prev_sample = sample.new_tensor(kept[:, -sample.shape[1] :])
        return output

    def _temperature(self, timestep: int, options: dict[str, Any]) -> float:
        config, steps = self.scheduler.config, self.scheduler.num_inference_steps
        if "temperature" in options:
            return options["temperature"]
        if "t_min" not in config:
            raise WatermarkError(
                f"Cannot mark under {type(self.scheduler).__name__}. Use BlockRefinementScheduler, "
                "EntropyBoundScheduler or DiscreteDDIMScheduler."
            )
        return config.t_min + (config.t_max - config.t_min) * (steps - timestep) / steps


def _swapped(logits: torch.Tensor, old: torch.Tensor, new: torch.Tensor) -> torch.Tensor:
    """Logits (batch, canvas, vocabulary) in which the tokens `old` and `new` (batch, canvas) have traded places.

    Self-conditioning and early stopping read the logits, so they must agree with a token that we replaced.
    """
    both = torch.stack([old, new], dim=-1)
    return logits.scatter(-1, both, logits.gather(-1, both).flip(-1))
