"""Shallow copies of a model or pipeline: they share its weights, and leave the original as it was."""

import functools
from collections import OrderedDict
from collections.abc import Callable
from types import FunctionType, MethodType
from typing import Any

import torch


def shallow_copy(original: Any, kind: type | None = None, **attributes: Any) -> Any:
    """A shallow copy with some attributes replaced. Its methods run on the copy, and so see them."""
    copy: Any = object.__new__(kind or type(original))
    kept = {name: value for name, value in vars(original).items() if name not in attributes}
    vars(copy).update({name: rebound(value, original, copy) for name, value in kept.items()}, **attributes)
    return copy


def rebound(value: Any, original: Any, copy: Any) -> Any:
    """An attribute of `original`, as `copy` should have it. Libraries attach methods in each of these three ways."""
    if isinstance(value, MethodType) and value.__self__ is original:
        return MethodType(value.__func__, copy)
    if isinstance(value, functools.partial) and any(
        each is original for each in (*value.args, *value.keywords.values())
    ):
        keywords = {name: copy if each is original else each for name, each in value.keywords.items()}
        return functools.partial(value.func, *(copy if each is original else each for each in value.args), **keywords)
    if isinstance(value, FunctionType) and getattr(getattr(value, "__wrapped__", None), "__self__", None) is original:

        @functools.wraps(value)
        def method(*args: Any, **kwargs: Any) -> Any:
            """accelerate wraps `to` in a function bound to the original. It must return the copy all the same."""
            result = value(*args, **kwargs)
            return copy if result is original else result

        return method
    return value


def forward_attributes(model: Any, forward: Callable[..., Any]) -> dict[str, Any]:
    """The attributes with which a shallow copy of `model` calls `forward`, and nothing else, when it is called."""
    if not isinstance(model, torch.nn.Module):
        return {"forward": forward}
    # transformers reads the signature of forward. The original runs its own hooks and compiled code when it is called.
    forward = functools.update_wrapper(functools.partial(forward), model.forward, updated=())
    hooks: dict[str, Any] = {name: OrderedDict() for name in ("_forward_hooks", "_forward_pre_hooks")}
    return {"forward": forward, "_compiled_call_impl": None, **hooks}


def intercept(model: Any, forward: Callable[..., Any]) -> Any:
    """The model, but calling it calls `forward`."""
    if isinstance(model, torch.nn.Module):
        return shallow_copy(model, **forward_attributes(model, forward))
    return Forwarder(model, forward)


def watch(model: Any, see: Callable[..., None]) -> Any:
    """The model, but `see` gets the arguments of each call first."""

    def forward(*args: Any, **kwargs: Any) -> Any:
        see(*args, **kwargs)
        return model(*args, **kwargs)

    return intercept(model, forward)


class Forwarder:
    """Stands for a model that is a function, or an object of some other kind than a torch module."""

    def __init__(self, original: Any, forward: Callable[..., Any]) -> None:
        self._original, self.forward = original, forward

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.forward(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return rebound(getattr(self._original, name), self._original, self)
