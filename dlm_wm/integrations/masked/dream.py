"""Dream's `diffusion_generate`, through the two hooks that it offers."""

from typing import Any

import numpy as np
import torch

from dlm_wm.embed.denoising import own_uniforms
from dlm_wm.embed.hook import Hook
from dlm_wm.embed.logits import draw, truncate
from dlm_wm.embed.schedule import Schedule, extra_steps
from dlm_wm.loading.profiles import Sampling


class DreamHook(Hook):
    def dream(
        self, steps: int, temperature: float = 0.0, top_k: int | None = None, top_p: float | None = None
    ) -> dict[str, Any]:
        """Keyword arguments for `diffusion_generate`, which takes these settings from here.

        A re-masking policy's budget is added to the steps.
        """
        self._sampling = Sampling(steps, temperature=temperature, top_k=top_k or 0, top_p=top_p or 1.0)
        self._steps = steps
        self._extra = extra_steps(self.marking.budget, 0, steps) if self.marking.remasks else 0
        cut = {"top_k": top_k, "top_p": top_p}
        return {
            "steps": steps + self._extra,
            "temperature": temperature,
            **(cut if self.marking.off else dict.fromkeys(cut)),  # the cut is made here, before the bias
            "generation_logits_hook_func": self._on_logits,
            "generation_tokens_hook_func": self._on_tokens,
        }

    def _on_logits(self, step: int, x: torch.Tensor, logits: torch.Tensor) -> torch.Tensor:
        where, sampling = self.masks(x).to(logits.device), self._sampling
        self._plain = logits[where]
        if not self.marking.off:
            self._plain[:, self.mask_id] = -torch.inf
            self._plain = truncate(self._plain, sampling.temperature, sampling.top_k, sampling.top_p)
        self._biased = self.bias_rows(self._plain.clone(), temperature=sampling.temperature)
        return logits.index_put((where,), self._biased)

    def _on_tokens(self, step: int | None, x: torch.Tensor, logits: torch.Tensor | None) -> torch.Tensor:
        if step is None:
            self.reset(len(x))
            per_step = -(-int((x == self.mask_id).sum(dim=1).max()) // self._steps)
            self._schedule = Schedule(self._steps, per_step, self._extra)
            return x

        run, canvas, schedule, temperature = self._run, self._canvas, self._schedule, self._sampling.temperature
        masked = canvas == self.mask_id
        # Dream unmasks the batch's mean number in every row, and in a row with fewer it writes masks over text.
        proposed = np.where(masked, x.cpu().numpy(), canvas)
        if masked.any() and (self.marking.remasks or schedule.final):
            offered = masked & (proposed != self.mask_id)
            drawn, confidence = canvas.copy(), np.zeros(canvas.shape)
            drawn[masked], confidence[masked] = draw(self._biased, temperature, own_uniforms(canvas, masked))
            chosen = schedule.choose(confidence, masked, run.eligible(canvas), offered)
            proposed = np.where(chosen, np.where(offered, proposed, drawn), canvas)
        proposed = run.mend(canvas, proposed, masked, self._plain, temperature)
        self._canvas = run.commit(canvas, proposed, final=schedule.final)
        schedule.advance()
        return x.new_tensor(self._canvas)
