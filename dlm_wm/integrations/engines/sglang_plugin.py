from dlm_wm.serving.sglang.plugin import register

__all__ = ["register"]
