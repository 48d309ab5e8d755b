"""Public names whose modules import PyTorch or SciPy. Each is imported when it is first used.

An annotation such as `lazy.Generated` costs nothing at start-up, and `typing.get_type_hints` still resolves it.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from dlm_wm.errors import require_library, require_torch

__all__ = ["Checkup", "Generated", "Hook", "Plan", "Processors", "Prompt", "TextGenerator", "plan"]

if TYPE_CHECKING:
    from dlm_wm.analysis.planning import Plan, plan
    from dlm_wm.generation.checkup import Checkup
    from dlm_wm.generation.generator import TextGenerator
    from dlm_wm.generation.writer import Generated
    from dlm_wm.inference.prompts import Prompt
    from dlm_wm.integrations.masked.dream import DreamHook as Hook
    from dlm_wm.integrations.transformers.processors import Processors
else:
    _PATHS = {
        "Plan": "analysis.planning:Plan",
        "plan": "analysis.planning:plan",
        "Checkup": "generation.checkup:Checkup",
        "TextGenerator": "generation.generator:TextGenerator",
        "Prompt": "inference.prompts:Prompt",
        "Generated": "generation.writer:Generated",
        "Hook": "integrations.masked.dream:DreamHook",
        "Processors": "integrations.transformers.processors:Processors",
    }

    def __getattr__(name):
        if name not in _PATHS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module, attribute = _PATHS[name].split(":")
        if module.startswith("analysis"):
            require_library("Planning", "scipy")
        else:
            require_torch(name)
        return getattr(import_module(f"dlm_wm.{module}"), attribute)
