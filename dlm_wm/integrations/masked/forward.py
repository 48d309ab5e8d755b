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
from dlm_wm.integrations.holders import innermost
from dlm_wm.integrations.masked.model_input import ModelInput, read_input
from dlm_wm.integrations.masked.tracker import LoopConfig, LoopTracker
from dlm_wm.integrations.outputs import tokens_in
from dlm_wm.integrations.reminder import Reminder
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.wrapped_model import BYPASSED, UNUSED


class ForwardInterceptor:
    """Biases each forward pass of a masked model.

    `stated` names the fields of `loop_config` that the caller gave. The others are read from the arguments of a loop
    that is a method of the model.
    """

    reminder: Reminder
    marks_forward = True

    def __init__(self, model: Any, request: EmbedRequest, loop_config: LoopConfig, stated: frozenset[str]) -> None:
        self.request, self._loop_config, self._stated = request, loop_config, stated
        core = innermost(model)
        self._names = list(_parameters(core.forward if isinstance(core, torch.nn.Module) else core))
        self._trackers: dict[int, LoopTracker] = {}  # by thread
        self._biased_before: dict[int, list[int]] = {}
        weakref.finalize(self, _release, self._trackers)

    def arguments(self) -> tuple[Any, ...]:
        return self.request, self._loop_config, self._stated

    def forward(self, model: Any, outermost: bool, /, *args: Any, **kwargs: Any) -> Any:
        shown = self._before(outermost, args, kwargs)
        output = model(*args, **kwargs)
        if shown is not None:
            self._after(outermost, shown, output)
        return output

    def run(self, wrapper: Any, name: str, loop: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self.reminder.dismiss()
        tracker = self._tracker()
        calls, biased, loop_config = tracker.calls, self._biased(), tracker.loop_config
        tracker.loop_config = self._config_from_arguments(wrapper, loop, args, kwargs, loop_config)
        nested, tracker.in_method = tracker.in_method, True
        tracker.open_scopes += 1
        try:
            output = loop(*args, **kwargs)
            if nested or (tracker.calls == calls + 1 and _has(tokens_in(output), tracker.loop_config.mask_id)):
                return output  # the method ran one step, or is part of a larger loop
            if self._biased() > biased:
                tracker.finish_text(output)
            elif tracker.calls > calls:
                tracker.warn_of_no_masks(output)
            elif not any(isinstance(each, torch.Tensor) and each.is_floating_point() for each in args):
                # (A method that is given floats, such as sample_tokens(logits), is a helper and no loop.)
                self.request.warn_or_raise(BYPASSED.format(name), output)
            return output
        except BaseException:
            tracker.forget()
            raise
        finally:
            tracker.open_scopes, tracker.loop_config, tracker.in_method = tracker.open_scopes - 1, loop_config, nested

    def begin(self) -> None:
        self._tracker().open_scopes += 1
        self._biased_before.setdefault(threading.get_ident(), []).append(self._biased())

    def end(self, failed: bool) -> None:
        tracker = self._tracker()
        tracker.open_scopes -= 1
        ran = self._biased() > self._biased_before[threading.get_ident()].pop()
        if failed:
            tracker.forget()
        elif ran:
            tracker.finish_text()
        elif tracker.calls:
            tracker.warn_of_no_masks()
        else:
            self.request.warn_or_raise(UNUSED)

    @torch.compiler.disable
    def _before(self, outermost: bool, args: tuple[Any, ...], kwargs: dict[str, Any]) -> ModelInput | None:
        self.reminder.dismiss()
        try:
            return read_input(args[0] if args else None, dict(zip(self._names, args, strict=False)) | kwargs)
        except WatermarkError:
            if outermost:
                raise
            return None

    @torch.compiler.disable
    def _after(self, outermost: bool, shown: ModelInput, output: Any) -> None:
        """A model inside the wrapped one may be only its backbone, whose output is no logits and is left alone."""
        logits = None
        with suppress(KeyError, StopIteration, TypeError):
            logits = logits_of(output)
        fits = logits is not None and logits.ndim == 3 and logits.shape[:2] == shown.ids.shape
        if logits is None or not fits:
            if outermost:
                given = "no logits" if logits is None else f"logits of shape {tuple(logits.shape)}"
                raise WatermarkError(
                    f"The model gave {given} for input of shape {shown.ids.shape}, not one row for each position. "
                    "Wrap the model with its output head, or use wm.hook in this loop."
                )
        elif outermost or 2 * logits.shape[2] > self.request.fingerprint.vocabulary.size:
            with torch.inference_mode(logits.is_inference()), torch.no_grad():
                self._tracker().bias_call(shown, logits)

    def _tracker(self) -> LoopTracker:
        thread = threading.get_ident()
        if thread not in self._trackers:
            self._trackers[thread] = LoopTracker(self.request, self._loop_config)
        return self._trackers[thread]

    def _biased(self) -> int:
        return sum(tracker.biased for tracker in list(self._trackers.values()))

    def _config_from_arguments(
        self,
        wrapper: Any,
        loop: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        loop_config: LoopConfig,
    ) -> LoopConfig:
        parameters = _parameters(loop)
        named = {name: each.default for name, each in parameters.items()} | dict(zip(parameters, args, strict=False))
        named |= kwargs
        if "generation_config" in named:  # Dream's
            config = named["generation_config"] or getattr(wrapper, "generation_config", None)
            named = {"temperature": getattr(config, "temperature", None)} | named
        found = {
            "temperature": named.get("temperature"),
            "threshold": named.get("threshold", named.get("confidence_threshold")),
            "length": named.get("max_new_tokens", named.get("gen_length")),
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
