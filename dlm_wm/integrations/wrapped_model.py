"""What `wrap` returns for a model: a shallow copy whose calls go through an Interceptor."""

import functools
import inspect
import re
from collections.abc import Callable, Iterable
from types import MethodType
from typing import Any, Protocol, Self

import torch

from dlm_wm.errors import WatermarkError
from dlm_wm.inference.shallow_copies import Forwarder, forward_attributes, rebound, shallow_copy
from dlm_wm.integrations.reminder import Reminder

# generate, diffusion_generate and batch_sample, but not can_generate or create_masks_for_generate.
_LOOP = re.compile(r"(?!_|can_)(\w+_)?(?<!for_)(generate|sample)")
_INNER = ("_orig_mod", "base_model", "model", "module")  # where torch.compile, PEFT and DDP keep the model
BYPASSED = (
    "The bias never ran, so this output carries no mark: {} did not go through the wrapper. If it is a function that "
    "holds on to the original model, call it with the wrapped one, or attach it with types.MethodType."
)
UNUSED = "The bias never ran, so this output carries no mark. Call what wrap returned: the original stays unmarked."


class Interceptor(Protocol):
    """Marks the calls to one wrapped model, and to each model inside it."""

    reminder: Reminder  # dismissed by each use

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
    forward = functools.partial(interceptor.forward, model, outermost)
    ours = forward_attributes(model, forward) | {"unmarked_model": model, "_interceptor": interceptor}
    kind: Any = type(model)
    if isinstance(model, torch.nn.Module):
        if name := _inner_name(model):
            ours["_modules"] = model._modules | {name: _wrapper_of(model._modules[name], interceptor, outermost=False)}
        wrapper = shallow_copy(model, _class_for(kind), **ours)
        attached = list(vars(wrapper))
    else:
        wrapper, attached = _WrappedCallable(model, forward), dir(model)
        vars(wrapper).update(ours)
    for name in _loops(model, attached):
        loop = getattr(wrapper, name)
        vars(wrapper)[name] = functools.update_wrapper(functools.partial(interceptor.run, wrapper, name, loop), loop)
    return wrapper


def unmarked(model: Any) -> Any:
    """The model behind a wrapper: two marks on one text would spoil both."""
    return getattr(model, "unmarked_model", model)


def innermost(model: Any) -> Any:
    """The model itself, from inside whatever holds it: PEFT, torch.compile, DDP or a module of the user's."""
    while isinstance(model, torch.nn.Module) and (name := _inner_name(model)):
        model = model._modules[name]
    return model


def bind_to_unwrapped(wrapper: Any, loop: Callable[..., Any], **attributes: Any) -> Callable[..., Any]:
    """A wrapper's loop, on a copy that has the original's forward pass and, for this one call, `attributes`."""
    model = wrapper.unmarked_model
    return rebound(loop, wrapper, shallow_copy(wrapper, **forward_attributes(model, model), **attributes))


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

    loops = [name for name in _loops(kind, dir(kind)) if inspect.isfunction(inspect.getattr_static(kind, name))]
    names = {"__module__": kind.__module__, "__qualname__": kind.__qualname__, "train": train}
    return type(kind.__name__, (WrappedModel, kind), names | {name: through_interceptor(name) for name in loops})
