"""The inputs of our own loops."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.denoising import Step
from dlm_wm.inference.prompts import Prompt
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.loading.networks import Model
from dlm_wm.loading.profiles import Sampling
from dlm_wm.scheme.fingerprint import Fingerprint


@dataclass(frozen=True)
class PreparedPrompt:
    """One text to write: its tokens before and after the gap, whom it is for, and its own random numbers."""

    prompt: Prompt
    ids: list[int]
    suffix: list[int]
    identity: int
    generator: np.random.Generator

    def seed(self) -> int:
        """For a loop that draws with a torch generator."""
        return int(self.generator.integers(2**63))


@dataclass(frozen=True)
class GenerationTask:
    """What all the batches of one call share."""

    model: Model
    fingerprint: Fingerprint
    config: EmbedConfig
    sampling: Sampling
    mask_id: int
    on_progress: Callable[[float], None]  # takes the share of the text that is written
    on_step: Callable[[Step], None] | None = None

    def request(self, rows: list[PreparedPrompt]) -> EmbedRequest:
        return EmbedRequest(self.fingerprint, [row.identity for row in rows], self.config)
