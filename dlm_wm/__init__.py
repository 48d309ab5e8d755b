"""Watermark diffusion and chat language models with an identity that survives edits."""

from typing import TYPE_CHECKING

from dlm_wm import lazy
from dlm_wm.analysis.options import PlanOptions
from dlm_wm.detect.detector import Detector
from dlm_wm.detect.options import DetectOptions
from dlm_wm.detect.result import Detection, Span
from dlm_wm.embed.config import EmbedOptions
from dlm_wm.embed.policies import State
from dlm_wm.errors import WatermarkError, WatermarkWarning
from dlm_wm.generation.options import GenerateOptions, LoadOptions
from dlm_wm.loading.profiles import SamplingOptions
from dlm_wm.readback import NeedsModelWarning, UnmarkedError
from dlm_wm.watermark import CheckOptions, KeyOptions, Watermark

# Checkup, Generated and Hook are public too. They are left out so that `import *` works without PyTorch.
__all__ = [
    "CheckOptions",
    "DetectOptions",
    "Detection",
    "Detector",
    "EmbedOptions",
    "GenerateOptions",
    "KeyOptions",
    "LoadOptions",
    "NeedsModelWarning",
    "PlanOptions",
    "SamplingOptions",
    "Span",
    "State",
    "UnmarkedError",
    "Watermark",
    "WatermarkError",
    "WatermarkWarning",
    "plan",
]

if TYPE_CHECKING:
    from dlm_wm.lazy import Checkup as Checkup
    from dlm_wm.lazy import Generated as Generated
    from dlm_wm.lazy import Hook as Hook
    from dlm_wm.lazy import Plan as Plan
    from dlm_wm.lazy import plan
else:

    def __getattr__(name):
        if name not in ("Checkup", "Generated", "Hook", "Plan", "plan"):
            raise AttributeError(f"module 'dlm_wm' has no attribute {name!r}")
        return getattr(lazy, name)
