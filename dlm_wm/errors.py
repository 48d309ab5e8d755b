"""How dlm-wm refuses bad input."""

import inspect
import math
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from importlib.util import find_spec
from numbers import Integral, Real


class WatermarkError(ValueError):
    """Bad input. The message names the cause and the fix."""


class UnknownOptionError(WatermarkError, TypeError):
    """A keyword argument that the function does not take. It is a TypeError too, as Python's own is."""


class WatermarkWarning(UserWarning):
    """Text may carry no mark, or less of one than was asked for."""


def check_integer(name: str, value: object, low: int, high: int | None = None) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or int(value) < low or (high is not None and int(value) > high):  # type: ignore[call-overload]
        bounds = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise WatermarkError(f"{name} must be a whole number {bounds}, not {value!r}.")


def check_number(name: str, value: object, low: float, high: float = math.inf, *, exclusive: bool = False) -> None:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (math.isfinite(number) and (low < number < high if exclusive else low <= number <= high)):
        bounds = f"above {low:g}" if exclusive else f"of at least {low:g}"
        if high < math.inf:
            bounds += f" and below {high:g}" if exclusive else f" and at most {high:g}"
        raise WatermarkError(f"{name} must be a number {bounds}, not {value!r}.")


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise WatermarkError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}.")


def check_size(size: int, what: str, limit: int, unit: str) -> None:
    if size > limit:
        raise WatermarkError(f"{what} is over the limit of {limit:,} {unit}. Split it into parts.")


def check_options(function: Callable[..., object], given: Iterable[str], declared: type) -> None:
    """Refuse a name that the TypedDict `declared` lacks, in the name of the `function` that the user called."""
    for name in given:
        if name not in declared.__annotations__:
            parameters = inspect.signature(function).parameters.values()
            known = [each.name for each in parameters if each.kind is not each.VAR_KEYWORD] + [
                *declared.__annotations__
            ]
            close = get_close_matches(name.lower(), known, n=1)
            advice = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(known)}."
            raise UnknownOptionError(f"{function.__qualname__}() has no option {name!r}. {advice}")


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in ours."""
    lines = str(getattr(error, "strerror", None) or error).strip().splitlines()
    return lines[0][:300].rstrip(".") if lines else type(error).__name__


def require_torch(what: str) -> None:
    """Call this before importing a module that needs PyTorch, which the install for detecting alone leaves out."""
    require_library(what, "torch")
    require_library(what, "transformers")


def require_library(what: str, library: str) -> None:
    """Say what to install if a library of the full install is missing."""
    if find_spec(library) is None:
        raise WatermarkError(
            f"{what} needs {library}, which the install for detecting alone leaves out. "
            "For the full install, run this in the dlm-wm folder: pip install ."
        )


def install_command(extra: str) -> str:
    """The command that adds an extra. It keeps an install for detecting alone free of PyTorch."""
    return f"pip install '{'.' if find_spec('torch') else './detect-only'}[{extra}]'"
