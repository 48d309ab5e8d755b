"""Moved. Kept until checkup.py imports it from its new place."""

from dlm_wm.inference.prompts import Prompt, encode_plain

__all__ = ["Prompt", "encode_plain"]
