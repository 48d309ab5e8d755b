"""Second handles on a model or pipeline: they share its weights, and leave the original as it was."""

import functools
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch


def shadow(original: Any, kind: type | None = None, **attributes: Any) -> Any:
    """A shallow copy with some attributes replaced. Its methods run on the copy, and so see them."""
    copy: Any = object.__new__(kind or type(original))
    vars(copy).update(vars(original), **attributes)
    return copy


def intercept(model: Any, forward: Callable[..., Any]) -> Any:
    """The model, but calling it calls `forward`."""
    if not isinstance(model, torch.nn.Module):
        return _Callable(model, forward)
    # transformers reads the signature of forward. The original runs its own hooks and compiled code when it is called.
    forward = functools.update_wrapper(functools.partial(forward), model.forward)
    no_hooks: dict[str, Any] = {"_forward_hooks": OrderedDict(), "_forward_pre_hooks": OrderedDict()}
    return shadow(model, forward=forward, _compiled_call_impl=None, **no_hooks)


def watch(model: Any, see: Callable[..., None]) -> Any:
    """The model, but `see` gets the arguments of each call first."""

    def forward(*args: Any, **kwargs: Any) -> Any:
        see(*args, **kwargs)
        return model(*args, **kwargs)

    return intercept(model, forward)


class _Callable:
    def __init__(self, original: Any, forward: Callable[..., Any]) -> None:
        self._original, self.forward = original, forward

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.forward(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._original, name)
        if getattr(value, "__self__", None) is self._original and hasattr(value, "__func__"):
            return value.__func__.__get__(self)  # a loop in one of its methods must call us, not the original
        return value
