"""Hooking the engines' internals. A change there could leave text unmarked with no error, so each hook is checked."""

import inspect
import logging
import os
import re
from collections.abc import Callable
from functools import wraps
from typing import Any

from dlm_wm.errors import WatermarkError
from dlm_wm.serving.settings import PREFIX

OPT_IN = f"{PREFIX}UNTESTED_RELEASE"


def check_version(engine: str, version: str, first: tuple[int, ...], last: tuple[int, ...]) -> None:
    """A newer release runs only if the operator names it, so that the consent does not outlive the next upgrade."""
    number = tuple(int(part) for part in re.findall(r"\d+", version)[: len(first)])
    if first <= number <= last:
        return
    known = " to ".join(dict.fromkeys(".".join(map(str, each)) for each in (first, last)))
    if number < first:
        raise WatermarkError(f"dlm-wm cannot mark inside {engine} {version}. Install {engine} {known}.")
    if os.environ.get(OPT_IN, "").strip() != version:
        raise WatermarkError(
            f"dlm-wm has not been tested inside {engine} {version}. Install {engine} {known}, or a newer dlm-wm. "
            f"To try this release, set {OPT_IN}={version}."
        )
    logging.getLogger("dlm_wm").warning(
        "dlm-wm has not been tested inside %s %s. Check some answers with `dlm-wm detect`.", engine, version
    )


def require(owner: Any, *paths: str) -> None:
    """Refuse to start unless `owner` has each of these dotted attributes."""
    for path in paths:
        value = owner
        for name in path.split("."):
            if not hasattr(value, name) and name not in getattr(value, "__annotations__", ()):
                raise _changed(owner, f"has no {path}")
            value = getattr(value, name, None)


def require_function(owner: Any, name: str, *parameters: str) -> Callable[..., Any]:
    """The function of this name, whose parameters after `self` must begin with those given."""
    require(owner, name)
    function = getattr(owner, name)
    found = [each for each in inspect.signature(function).parameters if each != "self"]
    if tuple(found[: len(parameters)]) != parameters:
        raise _changed(owner, f"has {name}({', '.join(found)}) in the place of {name}({', '.join(parameters)})")
    return function


def wrap(owner: Any, name: str, wrapper: Callable[..., Any], *parameters: str) -> None:
    """Have `wrapper(original, *arguments)` take each call of a function that has these leading parameters."""
    original = require_function(owner, name, *parameters)

    @wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    setattr(owner, name, wrapped)


def after(owner: Any, name: str, then: Callable[..., None], *parameters: str) -> None:
    """Have `then(result, *arguments)` follow each call of a function that has these leading parameters."""

    def followed(original: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        result = original(*args, **kwargs)
        then(result, *args, **kwargs)
        return result

    wrap(owner, name, followed, *parameters)


def _changed(owner: Any, difference: str) -> WatermarkError:
    name = getattr(owner, "__name__", type(owner).__name__)
    return WatermarkError(
        f"dlm-wm cannot mark inside this release of the engine: its {name} {difference}. Install a release that "
        "docs/serving.md lists, or a newer dlm-wm."
    )
