"""A wrapped model whose loop is transformers' `generate`: an autoregressive one, or DiffusionGemma."""

import inspect
import threading
from collections.abc import Callable
from typing import Any

import torch
from transformers import LogitNormalization, LogitsProcessorList

from dlm_wm import readback
from dlm_wm.errors import WatermarkError
from dlm_wm.integrations.holders import innermost
from dlm_wm.integrations.outputs import tokens_in, until_end
from dlm_wm.integrations.reminder import Reminder
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.transformers.call import GenerateCall
from dlm_wm.integrations.transformers.canvases import CanvasBatch
from dlm_wm.integrations.transformers.causal import CausalBatch
from dlm_wm.integrations.transformers.processors import NO_POLICY, LastProcessor, MarkingProcessor
from dlm_wm.integrations.wrapped_model import BYPASSED, UNUSED, bind_to_unwrapped, unmarked
from dlm_wm.loading.families import as_ids
from dlm_wm.loading.profiles import Sampling

_COMPILING = ("get_compiled_call", "_compile_functions")  # they keep what they compile, so the original should run them


class GenerateInterceptor:
    """Adds our logits processor to each call of `generate`, and reads the output back."""

    reminder: Reminder
    marks_forward = False

    def __init__(self, model: Any, request: EmbedRequest) -> None:
        request.config.require_no_policy(NO_POLICY)
        if not hasattr(innermost(model), "generate"):
            raise WatermarkError("The key is for an autoregressive model, but this one has no generate method.")
        self.request, self._warned = request, False
        self._runs, self._local = 0, threading.local()

    def arguments(self) -> tuple[Any, ...]:
        return (self.request,)

    def forward(self, model: Any, outermost: bool, /, *args: Any, **kwargs: Any) -> Any:
        self._warn_of_forward()
        return model(*args, **kwargs)

    def run(self, wrapper: Any, name: str, loop: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        self.reminder.dismiss()
        if name == "generate" and innermost(wrapper) is wrapper:
            return self._generate(wrapper, loop, args, kwargs)
        self._local.generated = False
        # Such as PEFT's generate or a pipeline's call, which go on to call the generate of the model inside.
        output = readback.raising_afterwards(lambda: loop(*args, **kwargs))
        if not (self._local.generated or hasattr(output, "__next__")):  # an iterator has yet to call it
            self.request.warn_or_raise(BYPASSED.format(name), output)
        return output

    def begin(self) -> None:
        self._local.runs = self._runs

    def end(self, failed: bool) -> None:
        if not failed and self._local.runs == self._runs:
            self.request.warn_or_raise(UNUSED)

    @torch.compiler.disable
    def _warn_of_forward(self) -> None:
        self.reminder.dismiss()
        if self.request.strict or not self._warned:
            self._warned = True
            self.request.warn_or_raise(
                "This model was taken to be autoregressive, or DiffusionGemma, so only its generate method marks. In a "
                "loop of your own use logits_processor, or pass mask_id to wrap if the model is a masked one."
            )

    def _generate(self, wrapper: Any, loop: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        self._runs, self._local.generated, model = self._runs + 1, True, wrapper.unmarked_model
        _refuse_what_cannot_be_marked(kwargs)
        if "assistant_model" in kwargs:  # its drafts pass through this call's processors
            kwargs["assistant_model"] = unmarked(kwargs["assistant_model"])
        attributes = {name: getattr(model, name) for name in ("generate", *_COMPILING) if hasattr(model, name)}
        ours: list[LastProcessor | MarkingProcessor] = []
        configs = [getattr(wrapper, "generation_config", None), kwargs.get("generation_config")]

        def processors(generation_config: Any, *args: Any, **kwargs: Any) -> LogitsProcessorList:
            """Ours goes last, and so acts on what all of the caller's settings, and the defaults, leave."""
            made = model._get_logits_processor(generation_config, *args, **kwargs)
            call = GenerateCall.of(
                model, generation_config, kwargs.get("encoder_input_ids"), kwargs.get("model_kwargs") or {}
            )
            ours.append(LastProcessor(self.request, call))
            configs.append(generation_config)
            made.insert(len(made) - bool(made and isinstance(made[-1], LogitNormalization)), ours[-1])
            return made

        if hasattr(model, "_get_logits_processor"):
            attributes["_get_logits_processor"] = processors
        elif _takes(loop, "logits_processor"):  # in a new list, since DiffusionGemma appends to the one that it gets
            temperature = kwargs.get("temperature", 1.0) if kwargs.get("do_sample") else 0.0
            request = self.request.for_length(kwargs.get("max_new_tokens"))
            ours.append(MarkingProcessor(request, Sampling(top_k=0, temperature=temperature)))
            kwargs["logits_processor"] = LogitsProcessorList([*(kwargs.get("logits_processor") or ()), *ours])
        output = bind_to_unwrapped(wrapper, loop, **attributes)(*args, **kwargs)
        ends = [kwargs.get("eos_token_id"), *(getattr(config, "eos_token_id", None) for config in configs[::-1])]
        self._check(ours[0].batch if ours else None, output, next(filter(None, map(as_ids, ends)), ()))
        return output

    def _check(self, batch: CausalBatch | CanvasBatch | None, output: Any, end_ids: tuple[int, ...]) -> None:
        tokens = tokens_in(output)
        if batch is None:
            self.request.warn_or_raise(BYPASSED.format("generate"), output)
        elif tokens is None:
            self.request.warn_or_raise(
                f"generate returned {type(output).__name__}, which cannot be read back. Use wm.verify.", output
            )
        else:
            outputs = [until_end(row, end_ids) for row in tokens[:, batch.start :].tolist()]
            self.request.report(self.request.read_back(*batch.answers(outputs)), output)


def _refuse_what_cannot_be_marked(kwargs: dict[str, Any]) -> None:
    if kwargs.get("assistant_tokenizer") is not None:
        raise WatermarkError("Cannot mark with an assistant that has another tokenizer. Use one with the model's.")
    if kwargs.get("cache_implementation") == "paged":
        raise WatermarkError("Cannot mark under continuous batching. Use another cache, or see docs/serving.md.")


def _takes(function: Callable[..., Any], name: str) -> bool:
    return any(
        each.name == name or each.kind == each.VAR_KEYWORD for each in inspect.signature(function).parameters.values()
    )
