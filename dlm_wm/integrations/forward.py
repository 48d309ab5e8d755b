"""Any loop that calls a masked model, such as LLaDA's or SDAR's: the bias goes into the forward pass."""

import inspect
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any

import torch

from dlm_wm.embed.logits import logits_of
from dlm_wm.errors import WatermarkError
from dlm_wm.integrations.follower import Follower, Habits, tokens_in
from dlm_wm.integrations.handles import BYPASSED, UNUSED, innermost
from dlm_wm.integrations.order import Order
from dlm_wm.integrations.reminder import Reminder
from dlm_wm.integrations.windows import Window, window_of


class ForwardMarker:
    """`stated` names the habits that the caller gave. The others follow the arguments of a loop that is a method."""

    reminder: Reminder

    def __init__(self, model: Any, order: Order, habits: Habits, stated: frozenset[str]) -> None:
        self.order, self._habits, self._stated = order, habits, stated
        core = innermost(model)
        self._names = list(_parameters(core.forward if isinstance(core, torch.nn.Module) else core))
        self._followers: dict[int, Follower] = {}  # by thread
        self._biased_before: dict[int, list[int]] = {}
        weakref.finalize(self, _release, self._followers)

    def arguments(self) -> tuple[Any, ...]:
        return self.order, self._habits, self._stated

    def forward(self, model: Any, outermost: bool, /, *args: Any, **kwargs: Any) -> Any:
        window = self._before(outermost, args, kwargs)
        output = model(*args, **kwargs)
        if window is not None:
            self._after(outermost, window, output)
        return output

    def run(self, handle: Any, name: str, loop: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self.reminder.dismiss()
        follower = self._follower()
        calls, biased, habits = follower.calls, self._biased(), follower.habits
        follower.habits = self._habits_in(handle, loop, args, kwargs, habits)
        nested, follower.in_method = follower.in_method, True
        follower.awaited += 1
        try:
            output = loop(*args, **kwargs)
            if nested or (follower.calls == calls + 1 and _has(tokens_in(output), follower.habits.mask_id)):
                return output  # a part of a loop
            if self._biased() > biased:
                follower.settle(output)
            elif follower.calls > calls:
                follower.tell_of_masks(output)
            elif not any(isinstance(each, torch.Tensor) and each.is_floating_point() for each in args):  # no logits
                self.order.tell(BYPASSED.format(name), output)
            return output
        except BaseException:
            follower.forget()
            raise
        finally:
            follower.awaited, follower.habits, follower.in_method = follower.awaited - 1, habits, nested

    def begin(self) -> None:
        self._follower().awaited += 1
        self._biased_before.setdefault(threading.get_ident(), []).append(self._biased())

    def end(self, failed: bool) -> None:
        follower = self._follower()
        follower.awaited -= 1
        ran = self._biased() > self._biased_before[threading.get_ident()].pop()
        if failed:
            follower.forget()
        elif ran:
            follower.settle()
        elif follower.calls:
            follower.tell_of_masks()
        else:
            self.order.tell(UNUSED)

    @torch.compiler.disable
    def _before(self, outermost: bool, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Window | None:
        self.reminder.dismiss()
        try:
            return window_of(args[0] if args else None, dict(zip(self._names, args, strict=False)) | kwargs)
        except WatermarkError:
            if outermost:
                raise
            return None

    @torch.compiler.disable
    def _after(self, outermost: bool, window: Window, output: Any) -> None:
        """A model inside the wrapped one may be only its backbone, whose output is none of our business."""
        logits = None
        with suppress(KeyError, StopIteration, TypeError):
            logits = logits_of(output)
        fits = logits is not None and logits.ndim == 3 and logits.shape[:2] == window.ids.shape
        if logits is None or not fits:
            if outermost:
                given = "no logits" if logits is None else f"logits of shape {tuple(logits.shape)}"
                raise WatermarkError(
                    f"The model gave {given} for input of shape {window.ids.shape}, not one row for each position. "
                    "Wrap the model with its output head, or use wm.hook in this loop."
                )
        elif outermost or 2 * logits.shape[2] > self.order.fingerprint.vocabulary.size:
            with torch.inference_mode(logits.is_inference()), torch.no_grad():
                self._follower().see(window, logits)

    def _follower(self) -> Follower:
        thread = threading.get_ident()
        if thread not in self._followers:
            self._followers[thread] = Follower(self.order, self._habits)
        return self._followers[thread]

    def _biased(self) -> int:
        return sum(follower.biased for follower in list(self._followers.values()))

    def _habits_in(
        self, handle: Any, loop: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], habits: Habits
    ) -> Habits:
        parameters = _parameters(loop)
        named = {name: each.default for name, each in parameters.items()} | dict(zip(parameters, args, strict=False))
        named |= kwargs
        if "generation_config" in named:  # Dream's
            config = named["generation_config"] or getattr(handle, "generation_config", None)
            named = {"temperature": getattr(config, "temperature", None)} | named
        found = {
            "temperature": named.get("temperature"),
            "threshold": named.get("threshold", named.get("confidence_threshold")),
            "mask_id": named.get("mask_id", named.get("mask_token_id")),
        }
        given: dict[str, Any] = {name: value for name, value in found.items() if isinstance(value, Real)}
        return replace(habits, **{name: value for name, value in given.items() if name not in self._stated})


def _parameters(function: Any) -> dict[str, inspect.Parameter]:
    """Those that may be given by position."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled code has no signature
        return {}
    return {name: each for name, each in parameters.items() if each.kind <= each.POSITIONAL_OR_KEYWORD}


def _has(tokens: torch.Tensor | None, token: int) -> bool:
    return tokens is not None and bool((tokens == token).any())


def _release(followers: dict[int, Follower]) -> None:
    for follower in followers.values():
        follower.release()
