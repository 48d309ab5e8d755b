"""Moved. Kept until checkup.py imports it from its new place."""

from dlm_wm.inference.denoiser import Denoiser

__all__ = ["Denoiser"]
