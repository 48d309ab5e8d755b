"""On PYTHONPATH, this lets vLLM's second model runner start on a CPU, with its kernels in Triton's interpreter."""

import os
from types import SimpleNamespace

os.environ["TRITON_INTERPRET"] = "1"
os.environ["CUDA_VISIBLE_DEVICES"] = ""  # vLLM's own build then accepts a Triton with no active driver

from triton.backends import backends
from triton.runtime.interpreter import InterpreterBuilder

backends["cpu"] = SimpleNamespace(driver=SimpleNamespace(is_active=lambda: False), compiler=None)

_splat = InterpreterBuilder.create_splat


def _splat_keeping_flags(builder, kind, value):
    """Triton 3.9's interpreter spreads a comparison's result as integers, and then refuses them as a mask."""
    result = _splat(builder, kind, value)
    if value.data.dtype == bool:
        result.data = result.data.astype(bool)
    return result


InterpreterBuilder.create_splat = _splat_keeping_flags
