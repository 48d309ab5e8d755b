"""Watermark diffusion language models with an identity that survives edits."""

from typing import Any

from dlm_wm.detect.result import Detection, Span
from dlm_wm.embed.policies import State
from dlm_wm.errors import WatermarkError, WatermarkWarning
from dlm_wm.readback import UnmarkedError
from dlm_wm.watermark import Watermark

__all__ = ["Detection", "Span", "State", "UnmarkedError", "Watermark", "WatermarkError", "WatermarkWarning", "plan"]


def __getattr__(name: str) -> Any:
    if name != "plan":
        raise AttributeError(f"module 'dlm_wm' has no attribute {name!r}")
    from dlm_wm.analysis.planning import plan  # it needs SciPy, which detection should not wait for

    return plan
