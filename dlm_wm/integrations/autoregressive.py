"""transformers' `generate`: the paper's first construction, where only the left neighbor is known."""

import threading
import warnings
from typing import Any

import numpy as np
import torch
from transformers import LogitsProcessor, LogitsProcessorList

from dlm_wm.embed.logits import truncate
from dlm_wm.embed.marking import Marking
from dlm_wm.embed.run import NO_MASK, Run
from dlm_wm.errors import WatermarkError, WatermarkWarning
from dlm_wm.integrations.shadows import intercept, shadow
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import spread
from dlm_wm.scheme.profiles import Sampling


class MarkingProcessor(LogitsProcessor):
    """transformers runs it before temperature, top-k and top-p, so it has to be told them."""

    def __init__(self, fingerprint: Fingerprint, identities: list[int], marking: Marking, sampling: Sampling) -> None:
        marking.require_no_policy("an autoregressive model never goes back")
        self._fingerprint, self._identities, self._marking, self._sampling = fingerprint, identities, marking, sampling
        self._local = threading.local()

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        sampling, ids = self._sampling, input_ids.cpu().numpy()
        if self._marking.off:
            return scores
        canvas = np.pad(ids, ((0, 0), (0, 1)), constant_values=NO_MASK)
        scores = truncate(scores, sampling.temperature, sampling.top_k, sampling.top_p)
        return self._run_for(ids).bias(canvas, canvas == NO_MASK, scores, sampling.temperature)

    def _run_for(self, ids: np.ndarray) -> Run:
        local = self._local
        grown = hasattr(local, "run") and ids.shape == local.run.written.shape
        if not (grown and np.array_equal(ids[:, : local.prompts.shape[1]], local.prompts)):
            local.run = Run(self._fingerprint, self._for_each_row(ids), self._marking, NO_MASK, len(ids))
            local.run.threshold, local.prompts = 1.0, ids.copy()  # one token a step, whatever its confidence
        return local.run

    def _for_each_row(self, prompts: np.ndarray) -> list[int]:
        """Beams, and several sequences for one prompt, are copies of a row. Other rows never share by accident."""
        copies, rest = divmod(len(prompts), len(self._identities))
        if not rest and (prompts == np.repeat(prompts[::copies], copies, axis=0)).all():
            return [identity for identity in self._identities for _ in range(copies)]
        return spread(self._identities, len(prompts))


class Processors(LogitsProcessorList):
    """A list of one, which also works as an item of the user's own list."""

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        return super().__call__(input_ids, scores)


def wrap_generate(model: Any, fingerprint: Fingerprint, identities: list[int], marking: Marking) -> Any:
    """The model, with a `generate` that marks under whatever sampling settings it is called with."""
    marking.require_no_policy("an autoregressive model never goes back")
    if not hasattr(model, "generate"):
        raise WatermarkError("The key is for an autoregressive model, but this one has no generate method.")

    def generate(*args: Any, logits_processor: Any = None, **kwargs: Any) -> Any:
        def setting(name: str) -> Any:
            stated = (getattr(each, name, None) for each in (kwargs.get("generation_config"), model.generation_config))
            return kwargs[name] if name in kwargs else next((value for value in stated if value is not None), None)

        sampling = Sampling(top_k=0, temperature=0)
        if setting("do_sample"):
            sampling = Sampling(top_k=0).updated(**{name: setting(name) for name in ("temperature", "top_k", "top_p")})
        ours = MarkingProcessor(fingerprint, identities, marking, sampling)
        return model.generate(*args, logits_processor=LogitsProcessorList([*(logits_processor or ()), ours]), **kwargs)

    def forward(*args: Any, **kwargs: Any) -> Any:
        warnings.warn(
            "This model was taken to be autoregressive, so only its generate method marks. In a loop of your own use "
            "logits_processor, or pass mask_id to wrap if the model is a masked one.",
            WatermarkWarning,
            stacklevel=2,
        )
        return model(*args, **kwargs)

    return shadow(intercept(model, forward), generate=generate)
