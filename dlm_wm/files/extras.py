"""Libraries that are installed only on request."""

import importlib
from types import ModuleType

from dlm_wm.errors import WatermarkError, install_command


def extra(module: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise WatermarkError(f"This needs the {name} extra. In the dlm-wm folder: {install_command(name)}") from None
