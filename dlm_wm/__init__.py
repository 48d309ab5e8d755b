"""Watermark diffusion language models with an identity that survives edits."""

from dlm_wm.detect.result import Detection, Span
from dlm_wm.embed.policies import State
from dlm_wm.errors import WatermarkError, WatermarkWarning
from dlm_wm.watermark import Watermark

__all__ = ["Detection", "Span", "State", "Watermark", "WatermarkError", "WatermarkWarning"]
