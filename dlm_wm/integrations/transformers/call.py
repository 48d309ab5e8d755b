"""What the mark needs to know about one call of transformers' `generate`."""

import sys
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING
from dlm_wm.integrations.seeds import seed_of


@dataclass(frozen=True)
class GenerateCall:
    """The tensors have a row for each prompt, which `generate` then copies for its beams and sequences."""

    temperature: float  # 0 is greedy
    beams: bool = False
    max_length: int | None = None  # of prompt and output together
    attention_mask: torch.Tensor | None = None  # (prompts, length), of the source if there is one
    source: torch.Tensor | None = None  # (prompts, length): an encoder's token ids
    features: torch.Tensor | None = None  # (prompts, ...): input that is not tokens, such as sound or embeddings
    sampled_beams: bool = False

    @classmethod
    def of(cls, model: Any, config: Any, inputs: torch.Tensor | None, model_kwargs: dict[str, Any]) -> "GenerateCall":
        """From `generate`'s final generation config, its main input, and its arguments for the model."""
        beams, source, features = (config.num_beams or 1) > 1, None, None
        if inputs is not None and inputs.is_floating_point():
            features = inputs
        elif inputs is not None and getattr(model.config, "is_encoder_decoder", False):
            if bool((inputs >= 0).any()):
                source = inputs
            else:  # a placeholder, since the caller ran the encoder
                features = model_kwargs["encoder_outputs"][0]
        # A beam search compares whole texts by their scores, so even one that samples is marked as a greedy loop is.
        temperature = (config.temperature or 1.0) if config.do_sample and not beams else 0.0
        attention_mask, sampled_beams = model_kwargs.get("attention_mask"), beams and bool(config.do_sample)
        return cls(temperature, beams, config.max_length, attention_mask, source, features, sampled_beams)

    def prompts(self, input_ids: torch.Tensor) -> np.ndarray:
        """(batch, length) on the host, with PADDING where the model does not look."""
        return self._unpadded(input_ids) if self.source is None and self.features is None else input_ids.cpu().numpy()

    def sources(self, rows: int) -> list[np.ndarray | None]:
        return [None] * rows if self.source is None else list(_copied(self._unpadded(self.source), rows))

    def feature_seeds(self, rows: int) -> list[int | None]:
        """A number for each row that depends on its features, so that a user's texts do not all share one salt."""
        if self.features is None:
            return [None] * rows
        sums = self.features.detach().flatten(1).sum(1, dtype=torch.float32).cpu().numpy()
        return [seed_of(float(each)) for each in _copied(sums, rows)]

    def _unpadded(self, ids: torch.Tensor) -> np.ndarray:
        tokens, mask = ids.cpu().numpy(), self.attention_mask
        if not isinstance(mask, torch.Tensor) or mask.shape[1:] != ids.shape[1:]:
            return tokens
        return np.where(_copied(mask.cpu().numpy(), len(tokens)), tokens, PADDING)


def _copied(values: np.ndarray, rows: int) -> np.ndarray:
    """`rows` rows, in which each prompt's copies follow each other."""
    return values[np.arange(rows) * len(values) // rows]


def running_generate() -> dict[str, Any] | None:
    """The local variables of the `generate` that is calling us, if it is transformers' own.

    A logits processor is told nothing of the call, and its settings often come from the model's generation config, of
    which the caller knows nothing either. The outermost call counts: an assistant's runs inside it.
    """
    found = None
    frame: FrameType | None = sys._getframe()
    while frame:
        if frame.f_code.co_name == "generate" and frame.f_globals.get("__name__") == "transformers.generation.utils":
            found = frame.f_locals
        frame = frame.f_back
    needed = {"self", "generation_config", "inputs_tensor", "model_kwargs", "prepared_logits_processor"}
    return dict(found) if found is not None and needed <= found.keys() else None
