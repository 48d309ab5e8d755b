"""The error and the warning that dlm-wm raises on purpose, and the checks that raise them."""

import math
from numbers import Integral, Real


class WatermarkError(ValueError):
    """Bad input. The message names the cause and the fix."""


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


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in ours."""
    lines = str(getattr(error, "strerror", None) or error).strip().splitlines()
    return lines[0][:300].rstrip(".") if lines else type(error).__name__
