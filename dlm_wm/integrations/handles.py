"""What `wrap` returns for a model: a shadow of it, and of each model inside it, whose calls go through a Marker."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable
from types import MethodType
from typing import Any, Protocol, Self

import torch

from dlm_wm.errors import WatermarkError
from dlm_wm.integrations.reminder import Reminder
from dlm_wm.integrations.shallow_copies import Proxy, calling, rebound, shallow_copy

# generate, diffusion_generate and batch_sample, but not can_generate or create_masks_for_generate.
_LOOP = re.compile(r"(?!_|can_)(\w+_)?(?<!for_)(generate|sample)")
_INNER = ("_orig_mod", "base_model", "model", "module")  # where torch.compile, PEFT and DDP keep the model
BYPASSED = (
    "The bias never ran, so this output carries no mark: {} did not go through the wrapper. If it is a function that "
    "holds on to the original model, call it with the wrapped one, or attach it with types.MethodType."
)
UNUSED = "The bias never ran, so this output carries no mark. Call what wrap returned: the original stays unmarked."


class Marker(Protocol):
    reminder: Reminder  # dismissed by each use

    def forward(self, model: Any, outermost: bool, /, *args: Any, **kwargs: Any) -> Any:
        """One call of an original model."""

    def run(self, handle: Any, name: str, loop: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """One call of a method that writes whole texts."""

    def begin(self) -> None:
        """The start of a `with` block."""

    def end(self, failed: bool) -> None:
        """Its end."""

    def arguments(self) -> tuple[Any, ...]:
        """Those of its constructor, after the model."""


class Handle:
    """Mixed into the model's own class. Methods live here, not in the instance, so that a handle is no reference cycle:
    it goes as soon as its caller drops it, and its last text is then read back."""

    unmarked_model: Any
    _marker: Marker

    def __enter__(self) -> Self:
        self._marker.reminder.dismiss()
        self._marker.begin()
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        self._marker.end(failed=kind is not None)

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        self._marker.reminder.dismiss()  # the copy has its own
        return wrapped, (self.unmarked_model, type(self._marker), *self._marker.arguments())


def wrapped(model: Any, kind: Callable[..., Marker], *arguments: Any) -> Any:
    marker = kind(model, *arguments)
    handle = handle_on(model, marker)
    marker.reminder = Reminder()
    return handle


def handle_on(model: Any, marker: Marker, outermost: bool = True) -> Any:
    if isinstance(model, Handle):
        raise WatermarkError("A model inside this one is wrapped already, and two marks spoil both. Wrap only one.")
    forward = functools.partial(marker.forward, model, outermost)
    ours = calling(model, forward) | {"unmarked_model": model, "_marker": marker}
    kind: Any = type(model)
    if isinstance(model, torch.nn.Module):
        if name := _inner_name(model):
            ours["_modules"] = model._modules | {name: handle_on(model._modules[name], marker, outermost=False)}
        handle = shallow_copy(model, _class_for(kind), **ours)
        attached = list(vars(handle))
    else:
        handle, attached = _ProxyHandle(model, forward), dir(model)
        vars(handle).update(ours)
    for name in _loops(model, attached):
        loop = getattr(handle, name)
        vars(handle)[name] = functools.update_wrapper(functools.partial(marker.run, handle, name, loop), loop)
    return handle


def unmarked(model: Any) -> Any:
    """The model behind a handle: two marks on one text would spoil both."""
    return getattr(model, "unmarked_model", model)


def innermost(model: Any) -> Any:
    while isinstance(model, torch.nn.Module) and (name := _inner_name(model)):
        model = model._modules[name]
    return model


def bind_to_unwrapped(handle: Any, loop: Callable[..., Any], **attributes: Any) -> Callable[..., Any]:
    """A handle's loop, on a copy whose forward pass is the original's, and which has `attributes` for this one call."""
    model = handle.unmarked_model
    return rebound(loop, handle, shallow_copy(handle, **calling(model, model), **attributes))


def _inner_name(model: torch.nn.Module) -> str | None:
    """The child that is itself a whole model, to which this one passes on its calls and its methods."""
    if _is_pretrained(model):
        return None
    children = {name: child for name, child in model._modules.items() if child is not None}
    names = [name for name, child in children.items() if _is_pretrained(innermost(child))]
    return names[0] if len(names) == 1 else next((name for name in _INNER if name in children), None)


def _is_pretrained(model: Any) -> bool:
    return any(kind.__name__ == "PreTrainedModel" for kind in type(model).__mro__)


def _loops(owner: Any, names: Iterable[str]) -> list[str]:
    """The methods that write whole texts. One that yields them is left to the forward pass, as any other loop is."""
    methods = {name: getattr(owner, name) for name in names if _LOOP.fullmatch(name)}
    return [name for name, each in methods.items() if callable(each) and not inspect.isgeneratorfunction(each)]


class _ProxyHandle(Handle, Proxy):
    pass


@functools.cache
def _class_for(kind: Any) -> type:
    def through_marker(name: str) -> Callable[..., Any]:
        @functools.wraps(getattr(kind, name))
        def method(self: Any, /, *args: Any, **kwargs: Any) -> Any:
            return self._marker.run(self, name, MethodType(getattr(kind, name), self), *args, **kwargs)

        return method

    def train(self: Any, mode: bool = True) -> Any:
        self.unmarked_model.train(mode)  # it is the original's forward pass that runs
        return kind.train(self, mode)

    loops = [name for name in _loops(kind, dir(kind)) if inspect.isfunction(inspect.getattr_static(kind, name))]
    names = {"__module__": kind.__module__, "__qualname__": kind.__qualname__, "train": train}
    return type(kind.__name__, (Handle, kind), names | {name: through_marker(name) for name in loops})
