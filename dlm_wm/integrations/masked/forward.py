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
from dlm_wm.integrations.handles import BYPASSED, UNUSED, innermost
from dlm_wm.integrations.masked.tracker import LoopConfig, LoopTracker, tokens_in
from dlm_wm.integrations.masked.windows import Window, window_of
from dlm_wm.integrations.reminder import Reminder
from dlm_wm.integrations.request import EmbedRequest


class ForwardMarker:
    """`stated` names the habits that the caller gave. The others follow the arguments of a loop that is a method."""

    reminder: Reminder

    def __init__(self, model: Any, order: EmbedRequest, loop_config: LoopConfig, stated: frozenset[str]) -> None:
        self.order, self._loop_config, self._stated = order, loop_config, stated
        core = innermost(model)
        self._names = list(_parameters(core.forward if isinstance(core, torch.nn.Module) else core))
        self._trackers: dict[int, LoopTracker] = {}  # by thread
        self._biased_before: dict[int, list[int]] = {}
        weakref.finalize(self, _release, self._trackers)

    def arguments(self) -> tuple[Any, ...]:
        return self.order, self._loop_config, self._stated

    def forward(self, model: Any, outermost: bool, /, *args: Any, **kwargs: Any) -> Any:
        window = self._before(outermost, args, kwargs)
        output = model(*args, **kwargs)
        if window is not None:
            self._after(outermost, window, output)
        return output

    def run(self, handle: Any, name: str, loop: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self.reminder.dismiss()
        tracker = self._tracker()
        calls, biased, loop_config = tracker.calls, self._biased(), tracker.loop_config
        tracker.loop_config = self._habits_in(handle, loop, args, kwargs, loop_config)
        nested, tracker.in_method = tracker.in_method, True
        tracker.awaited += 1
        try:
            output = loop(*args, **kwargs)
            if nested or (tracker.calls == calls + 1 and _has(tokens_in(output), tracker.loop_config.mask_id)):
                return output  # a part of a loop
            if self._biased() > biased:
                tracker.settle(output)
            elif tracker.calls > calls:
                tracker.tell_of_masks(output)
            elif not any(isinstance(each, torch.Tensor) and each.is_floating_point() for each in args):  # no logits
                self.order.warn_or_raise(BYPASSED.format(name), output)
            return output
        except BaseException:
            tracker.forget()
            raise
        finally:
            tracker.awaited, tracker.loop_config, tracker.in_method = tracker.awaited - 1, loop_config, nested

    def begin(self) -> None:
        self._tracker().awaited += 1
        self._biased_before.setdefault(threading.get_ident(), []).append(self._biased())

    def end(self, failed: bool) -> None:
        tracker = self._tracker()
        tracker.awaited -= 1
        ran = self._biased() > self._biased_before[threading.get_ident()].pop()
        if failed:
            tracker.forget()
        elif ran:
            tracker.settle()
        elif tracker.calls:
            tracker.tell_of_masks()
        else:
            self.order.warn_or_raise(UNUSED)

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
                self._tracker().see(window, logits)

    def _tracker(self) -> LoopTracker:
        thread = threading.get_ident()
        if thread not in self._trackers:
            self._trackers[thread] = LoopTracker(self.order, self._loop_config)
        return self._trackers[thread]

    def _biased(self) -> int:
        return sum(tracker.biased for tracker in list(self._trackers.values()))

    def _habits_in(
        self,
        handle: Any,
        loop: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        loop_config: LoopConfig,
    ) -> LoopConfig:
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
        return replace(loop_config, **{name: value for name, value in given.items() if name not in self._stated})


def _parameters(function: Any) -> dict[str, inspect.Parameter]:
    """Those that may be given by position."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # compiled code has no signature
        return {}
    return {name: each for name, each in parameters.items() if each.kind <= each.POSITIONAL_OR_KEYWORD}


def _has(tokens: torch.Tensor | None, token: int) -> bool:
    return tokens is not None and bool((tokens == token).any())


def _release(trackers: dict[int, LoopTracker]) -> None:
    for tracker in trackers.values():
        tracker.release()
