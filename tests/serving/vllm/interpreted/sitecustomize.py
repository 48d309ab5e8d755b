"""On PYTHONPATH, this lets vLLM's second model runner start on a CPU, with its kernels in Triton's interpreter."""

import os
from types import SimpleNamespace

os.environ["TRITON_INTERPRET"] = "1"
os.environ["CUDA_VISIBLE_DEVICES"] = ""  # vLLM's own build then accepts a Triton with no active driver

from triton.backends import backends

backends["cpu"] = SimpleNamespace(driver=SimpleNamespace(is_active=lambda: False), compiler=None)
