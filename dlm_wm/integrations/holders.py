"""Finding the model inside what holds it: PEFT, torch.compile, a transformers pipeline, or a class of the user's."""

import functools
import inspect
import re
from typing import Any

import torch

# generate, diffusion_generate and batch_sample, but not can_generate or create_masks_for_generate.
LOOP_NAME = re.compile(r"(?!_|can_)(\w+_)?(?<!for_)(generate|sample)")
_USUAL_NAMES = ("_orig_mod", "base_model", "model", "module")  # where torch.compile, PEFT and DDP keep the model
_TOKEN_ARGUMENTS = ("input_ids", "ids", "tokens", "x")
_DEEPEST = 6  # holders inside each other


def innermost(holder: Any, depth: int = _DEEPEST) -> Any:
    """The model itself. That is `holder`, if it holds no other."""
    found = _find(holder, depth)
    return holder if found is None else found[1]


def inner_of(holder: Any) -> Any | None:
    """The attribute that is the model, or the next holder on the way to it."""
    found = _find(holder, _DEEPEST)
    return None if found is None else found[0]


def is_a(target: Any, class_name: str) -> bool:
    """`isinstance`, for a class of a library that may be slow to import, or not installed."""
    return any(kind.__name__ == class_name for kind in type(target).__mro__)


def _find(holder: Any, depth: int) -> tuple[Any, Any] | None:
    """The attribute, and the model at the bottom of it. Of several, one that can write goes first, then the largest."""
    if not depth or not _has_attributes(holder) or is_a(holder, "PreTrainedModel"):
        return None
    modules = vars(holder).get("_modules", {})
    attributes = {name: each for name, each in (vars(holder) | modules).items() if _has_attributes(each)}
    cores = {name: innermost(each, depth - 1) for name, each in attributes.items()}
    models = {name: core for name, core in cores.items() if isinstance(core, torch.nn.Module) and core is not holder}
    names = (
        [name for name, core in models.items() if _can_write(core)]
        or [name for name, core in models.items() if is_a(core, "PreTrainedModel")]
        or [name for name in _USUAL_NAMES if name in models][:1]
        or [name for name, core in models.items() if _is_whole_model(core, holder)]
    )
    if not names:
        return None
    name = names[0] if len(names) == 1 else max(names, key=lambda name: _size(models[name]))
    return attributes[name], models[name]


def _has_attributes(value: Any) -> bool:
    plain = inspect.isroutine(value) or isinstance(value, type | torch.Tensor | functools.partial | dict)
    return not (plain or inspect.ismodule(value)) and isinstance(getattr(value, "__dict__", None), dict)


def _can_write(model: torch.nn.Module) -> bool:
    kind: Any = type(model)
    return _has_loop(kind) or any(map(LOOP_NAME.fullmatch, vars(model)))


@functools.cache
def _has_loop(kind: type) -> bool:
    return any(map(LOOP_NAME.fullmatch, dir(kind)))


def _is_whole_model(model: torch.nn.Module, holder: Any) -> bool:
    """Whether it takes token ids, and is no mere layer: the holder has no weights besides."""
    takes_tokens = any(name in _TOKEN_ARGUMENTS for name in inspect.signature(type(model).forward).parameters)
    return takes_tokens and (not isinstance(holder, torch.nn.Module) or _size(holder) == _size(model))


def _size(model: torch.nn.Module) -> int:
    return sum(each.numel() for each in model.parameters())
