"""What the diffusers pipelines share: each call runs their own loop, on a shadow with a marking scheduler."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Protocol

from dlm_wm.integrations.shadows import shadow


class Call(Protocol):
    """The state of one pipeline call."""

    model: Any
    scheduler: Any


def own_scheduler(scheduler: Any, **replacements: Callable[..., Any]) -> Any:
    """A copy of a scheduler. Each replacement gets the method that it replaces as its first argument."""
    scheduler = copy.deepcopy(scheduler)
    for name, replacement in replacements.items():
        if method := getattr(scheduler, name, None):
            # Pipelines choose arguments by the method's signature, which update_wrapper keeps.
            setattr(scheduler, name, functools.update_wrapper(functools.partial(replacement, method), method))
    return scheduler


def wrap_pipeline(pipeline: Any, start: Callable[[Any], Call], check: Callable[[Any], None]) -> Any:
    """An instance of a subclass, so that `.to()` and the like hand back a pipeline that still marks."""
    kind = getattr(pipeline, "unmarked_class", type(pipeline))

    @functools.wraps(kind.__call__)
    def call(self: Any, *args: Any, **kwargs: Any) -> Any:
        state = start(self)
        output = shadow(self, kind, model=state.model, scheduler=state.scheduler)(*args, **kwargs)
        check(output)
        return output

    return shadow(pipeline, type(kind.__name__, (kind,), {"__call__": call, "unmarked_class": kind}))
