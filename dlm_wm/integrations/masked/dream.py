"""Dream's `diffusion_generate`, through the two hooks that it offers."""

import sys
from typing import Any

import numpy as np
import torch

from dlm_wm.embed.denoising import Proposal
from dlm_wm.embed.logits import truncate
from dlm_wm.embed.schedule import Schedule, extra_steps
from dlm_wm.integrations.masked.hook import Hook
from dlm_wm.loading.profiles import Sampling


class DreamHook(Hook):
    """A Hook that can also be given to Dream's loop."""

    def dream(
        self,
        steps: int,
        temperature: float = 0.0,
        top_k: int | None = None,
        top_p: float | None = None,
        alg: str | None = None,
    ) -> dict[str, Any]:
        """Keyword arguments for `diffusion_generate`, which takes these settings from here.

        A re-masking policy's budget is added to the steps.
        """
        self._sampling = Sampling(steps, temperature=temperature, top_k=top_k or 0, top_p=top_p or 1.0)
        self._steps, self._alg = steps, alg
        self._extra = extra_steps(self.config.budget, 0, steps) if self.config.remasks else 0
        cut = {"top_k": top_k, "top_p": top_p}
        return {
            "steps": steps + self._extra,
            "temperature": temperature,
            **({} if alg is None else {"alg": alg}),
            **(cut if self.config.off else dict.fromkeys(cut)),  # the cut is made here, before the bias
            "generation_logits_hook_func": self._on_logits,
            "generation_tokens_hook_func": self._on_tokens,
        }

    def _on_logits(self, step: int, x: torch.Tensor, logits: torch.Tensor) -> torch.Tensor:
        """x: the canvas, (batch, length). logits: (batch, length, vocabulary), already shifted to their positions."""
        where, sampling = self.masks(x).to(logits.device), self._sampling
        at_masks = logits[where]
        if not self.config.off:
            at_masks[:, self.mask_id] = -torch.inf
            at_masks = truncate(at_masks, sampling.temperature, sampling.top_k, sampling.top_p)
        self._take_seeds(sampling.temperature, logits.device)
        biased = self._state.begin_step(self._canvas, self._canvas == self.mask_id, at_masks, sampling.temperature)
        return logits.index_put((where,), biased)

    def _on_tokens(self, step: int | None, x: torch.Tensor, logits: torch.Tensor | None) -> torch.Tensor:
        if step is None:
            # Only one algorithm ranks by the drawn token. The caller may have named it to Dream, and not to us.
            alg = self._alg or sys._getframe(1).f_locals.get("alg")
            self._ranking = "drawn" if alg == "maskgit_plus" else "other"
            length = int((x == self.mask_id).sum(dim=1).max())
            self._begin(len(x), self._request.for_length(length))
            self._canvas = x.cpu().numpy().copy()
            self._state.track(self._canvas)
            per_step = -(-length // self._steps)
            self._schedule = Schedule(self._steps, per_step, self._extra)
            return x

        # Dream unmasks the batch's mean number in every row, and in a row with fewer it writes masks over text.
        proposed = np.where(self._canvas == self.mask_id, x.cpu().numpy(), self._canvas)
        self._canvas = self._state.finish_step(Proposal(proposed), self._schedule)
        return x.new_tensor(self._canvas)
