"""diffusers' `DiffusionGemmaPipeline`. It has no mask token: an undecided position holds a random one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from dlm_wm.embed.denoising import NO_MASK, Proposal
from dlm_wm.embed.tables import PADDING
from dlm_wm.errors import WatermarkError
from dlm_wm.integrations.diffusers.schedulers import own_scheduler, threshold_of
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.shallow_copies import shallow_copy, watch
from dlm_wm.loading.profiles import Profile

NO_POLICY = "DiffusionGemma's schedules have no masks"


class DiffusionGemmaCall:
    def __init__(self, order: EmbedRequest, pipeline: Any, profile: Profile) -> None:
        self._order, self._marking = order, order.marking
        self._before: np.ndarray | None = None
        inner = pipeline.model.model
        self.model = shallow_copy(pipeline.model, model=shallow_copy(inner, encoder=watch(inner.encoder, self._see)))
        self.scheduler = own_scheduler(pipeline.scheduler, step=self._step, step_correct=self._correct)

    def _see(self, input_ids: torch.Tensor, attention_mask: torch.Tensor, **_: Any) -> None:
        """The encoder reads the prompt, and then each finished canvas."""
        new = torch.where(attention_mask[:, -input_ids.shape[1] :].bool(), input_ids, PADDING).cpu().numpy()
        if self._before is None:
            self._run = self._order.run(NO_MASK, len(new))
        self._before = new if self._before is None else np.hstack([self._before, new])

    def _whole(self, canvas: torch.Tensor) -> np.ndarray:
        assert self._before is not None
        return np.hstack([self._before, canvas.cpu().numpy()])

    def _step(
        self,
        step: Callable[..., Any],
        *,
        model_output: torch.Tensor,
        timestep: int,
        sample: torch.Tensor,
        **options: Any,
    ) -> Any:
        if timestep == 0:
            self._kept = torch.zeros_like(sample, dtype=torch.bool)
        run, length, temperature = self._run, sample.shape[1], self._temperature(timestep, options)
        canvas = self._whole(sample.masked_fill(~self._kept, NO_MASK))
        # Kept tokens are defended against edits, and so their logits go in too.
        current, logits = np.zeros(canvas.shape, bool), model_output.flatten(0, 1)
        current[:, -length:] = True
        if self._marking.threshold is None:
            run.threshold = threshold_of(self.scheduler, options)
        biased = run.begin_step(canvas, current, logits, temperature).view_as(model_output)
        output = step(model_output=biased, timestep=timestep, sample=sample, **options)
        if self._marking.off:
            return output

        drawn = output.sampled_tokens
        if "transfer_index" in output:  # this schedule keeps what it commits; the others redraw all on every step
            self._kept = self._kept | output.transfer_index
            placed, proposed = self._kept, output.prev_sample.masked_fill(~self._kept, NO_MASK)
        else:  # noise left by the last step would be neither text nor marked
            placed, proposed = (
                (output.prev_sample == drawn) | (timestep + 1 == self.scheduler.num_inference_steps),
                drawn,
            )
        mended = run.finish_step(Proposal(self._whole(proposed)))
        result = sample.new_tensor(mended[:, -length:])
        result = torch.where(result == NO_MASK, drawn, result)
        output.prev_sample = torch.where(placed, result, output.prev_sample)
        output.pred_logits = _swapped(output.pred_logits, drawn, result)
        output.sampled_tokens = result
        return output

    def _correct(
        self, correct: Callable[..., Any], *, model_output: torch.Tensor, sample: torch.Tensor, **options: Any
    ) -> Any:
        output = correct(model_output=model_output, sample=sample, **options)
        kept = self._run.without_harmful_edits(self._whole(sample), self._whole(output.prev_sample), model_output)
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
    """Self-conditioning and early stopping read the logits, so a token that we replaced trades places there too."""
    both = torch.stack([old, new], dim=-1)
    return logits.scatter(-1, both, logits.gather(-1, both).flip(-1))
