"""What `wrap` returns for a model: a shallow copy whose calls go through an Interceptor."""

import functools
import inspect
from collections.abc import Callable, Iterable
from types import MethodType
from typing import Any, Protocol, Self

import torch

from dlm_wm.errors import WatermarkError
from dlm_wm.inference.shallow_copies import Forwarder, forward_attributes, rebound, shallow_copy
from dlm_wm.integrations.holders import LOOP_NAME, inner_of
from dlm_wm.integrations.reminder import Reminder

BYPASSED = (
    "The bias never ran, so this output carries no mark: {} did not go through the wrapper. It reaches the model in "
    "a way that a copy cannot follow, such as a closure, a list or a global. Wrap the model itself, and put the "
    "wrapped one there, or attach the function with types.MethodType."
)
UNUSED = "The bias never ran, so this output carries no mark. Call what wrap returned: the original stays unmarked."


class Interceptor(Protocol):
    """Marks the calls to one wrapped model, and to each model inside it."""

    reminder: Reminder  # dismissed by each use
    marks_forward: bool  # whether the mark goes in at the forward pass. If not, calling a holder runs a whole loop.

    def forward(self, model: Any, outermost: bool, /, *args: Any, **kwargs: Any) -> Any:
        """One call of an original model."""

    def run(self, wrapper: Any, name: str, loop: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """One call of a method that writes whole texts."""

    def begin(self) -> None:
        """The start of a `with` block."""

    def end(self, failed: bool) -> None:
        """The end of a `with` block."""

    def arguments(self) -> tuple[Any, ...]:
        """Its constructor's arguments after the model, for pickling."""


class WrappedModel:
    """Mixed into the model's own class.

    Methods live in the class, so that a wrapper is no reference cycle. It is then freed as soon as its caller drops it,
    which is when its last text is read back.
    """

    unmarked_model: Any
    _interceptor: Interceptor

    def __enter__(self) -> Self:
        self._interceptor.reminder.dismiss()
        self._interceptor.begin()
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        self._interceptor.end(failed=kind is not None)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        self._interceptor.reminder.dismiss()  # the copy has its own
        return wrapped, (self.unmarked_model, type(self._interceptor), *self._interceptor.arguments())


def wrapped(model: Any, kind: Callable[..., Interceptor], *arguments: Any) -> Any:
    """The model's wrapper, with the interceptor `kind(model, *arguments)`."""
    interceptor = kind(model, *arguments)
    wrapper = _wrapper_of(model, interceptor)
    interceptor.reminder = Reminder()
    return wrapper


def _wrapper_of(model: Any, interceptor: Interceptor, outermost: bool = True) -> Any:
    if isinstance(model, WrappedModel):
        raise WatermarkError("A model inside this one is wrapped already, and two marks spoil both. Wrap only one.")
    forward, inner = functools.partial(interceptor.forward, model, outermost), inner_of(model)
    ours: dict[str, Any] = {"unmarked_model": model, "_interceptor": interceptor}
    if inner is not None:
        ours |= _with_inner_replaced(model, inner, _wrapper_of(inner, interceptor, outermost=False))
    # A holder's own forward may call the model's generate, so it has to run on the copy.
    if inner is None or interceptor.marks_forward or "forward" in vars(model):
        ours |= forward_attributes(model, forward) | {"_call_original": forward}
    if inner is not None or isinstance(model, torch.nn.Module):
        kind: Any = type(model)
        wrapper = shallow_copy(model, _class_for(kind), **ours)
        attached = list(vars(wrapper))
    else:
        wrapper, attached = _WrappedCallable(model, forward), dir(model)
        vars(wrapper).update(ours)
    for name in _loops(model, attached):
        loop = getattr(wrapper, name)
        vars(wrapper)[name] = functools.update_wrapper(functools.partial(interceptor.run, wrapper, name, loop), loop)
    return wrapper


def _with_inner_replaced(holder: Any, inner: Any, wrapper: Any) -> dict[str, Any]:
    """The holder's attributes that are `inner` or one of its methods, with `wrapper` in its place."""
    replaced = {name: wrapper for name, value in vars(holder).items() if value is inner}
    for name, value in vars(holder).items():
        if isinstance(value, MethodType) and value.__self__ is inner and name != "forward":
            replaced[name] = getattr(wrapper, value.__name__, value)
    if modules := vars(holder).get("_modules"):
        replaced["_modules"] = {name: wrapper if each is inner else each for name, each in modules.items()}
    return replaced


def unmarked(model: Any) -> Any:
    """The model behind a wrapper: two marks on one text would spoil both."""
    return model.unmarked_model if isinstance(model, WrappedModel) else model


def bind_to_unwrapped(wrapper: Any, loop: Callable[..., Any], **attributes: Any) -> Callable[..., Any]:
    """A wrapper's loop, on a copy that has the original's forward pass and, for this one call, `attributes`."""
    model = wrapper.unmarked_model
    return rebound(loop, wrapper, shallow_copy(wrapper, **forward_attributes(model, model), **attributes))


def _loops(owner: Any, names: Iterable[str]) -> list[str]:
    """The methods that write whole texts. One that yields them is left to the forward pass, as any other loop is."""
    methods = {name: getattr(owner, name) for name in names if LOOP_NAME.fullmatch(name)}
    return [name for name, each in methods.items() if callable(each) and not inspect.isgeneratorfunction(each)]


class _WrappedCallable(WrappedModel, Forwarder):
    """The wrapper of a model that is no torch module."""


@functools.cache
def _class_for(kind: Any) -> type:
    def through_interceptor(name: str) -> Callable[..., Any]:
        @functools.wraps(getattr(kind, name))
        def method(self: Any, /, *args: Any, **kwargs: Any) -> Any:
            return self._interceptor.run(self, name, MethodType(getattr(kind, name), self), *args, **kwargs)

        return method

    def train(self: Any, mode: bool = True) -> Any:
        self.unmarked_model.train(mode)  # it is the original's forward pass that runs
        return kind.train(self, mode)

    def call(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        if original := vars(self).get("_call_original"):
            return original(*args, **kwargs)
        return self._interceptor.run(self, "__call__", MethodType(kind.__call__, self), *args, **kwargs)

    loops = [name for name in _loops(kind, dir(kind)) if inspect.isfunction(inspect.getattr_static(kind, name))]
    names: dict[str, Any] = {"__module__": kind.__module__, "__qualname__": kind.__qualname__}
    if issubclass(kind, torch.nn.Module):
        names["train"] = train
    elif any("__call__" in vars(each) for each in kind.__mro__):
        names["__call__"] = call
    return type(kind.__name__, (WrappedModel, kind), names | {name: through_interceptor(name) for name in loops})
