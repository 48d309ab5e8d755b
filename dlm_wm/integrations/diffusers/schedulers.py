"""What the integrations need of a diffusers scheduler."""

import copy
import functools
from collections.abc import Callable
from typing import Any


def own_scheduler(scheduler: Any, **replacements: Callable[..., Any]) -> Any:
    """A copy of a scheduler. Each replacement gets the method that it replaces as its first argument."""
    scheduler = copy.deepcopy(scheduler)
    for name, replacement in replacements.items():
        if method := getattr(scheduler, name, None):
            # Pipelines choose arguments by the method's signature, which update_wrapper keeps.
            setattr(scheduler, name, functools.update_wrapper(functools.partial(replacement, method), method))
    return scheduler


def threshold_of(scheduler: Any, options: dict[str, Any]) -> float | None:
    """The confidence above which this step commits a token out of turn, if the scheduler has one."""
    given = options.get("threshold")
    return scheduler.config.get("threshold") if given is None else given
