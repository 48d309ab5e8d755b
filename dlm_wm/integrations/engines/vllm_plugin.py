from dlm_wm.serving.vllm.plugin import Processor, register

__all__ = ["Processor", "register"]
