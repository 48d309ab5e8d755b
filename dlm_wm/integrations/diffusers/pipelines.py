"""diffusers pipelines: each call runs their own loop, on a shallow copy with a marking scheduler."""

import functools
from typing import Any, Self

import numpy as np

from dlm_wm.errors import WatermarkError
from dlm_wm.inference.shallow_copies import shallow_copy
from dlm_wm.integrations.diffusers import diffusion_gemma
from dlm_wm.integrations.diffusers.llada2 import LLaDA2Call
from dlm_wm.integrations.holders import is_a
from dlm_wm.integrations.outputs import Answer, until_end
from dlm_wm.integrations.reminder import Reminder
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.wrapped_model import unmarked
from dlm_wm.loading import failures
from dlm_wm.loading.families import as_ids
from dlm_wm.loading.profiles import Profile

_CALLS: dict[str, Any] = {"LLaDA2Pipeline": LLaDA2Call, "DiffusionGemmaPipeline": diffusion_gemma.DiffusionGemmaCall}
_GEMMA_PIPELINE = Profile(transformers="5.16 to 5.20", extra="gemma-pipeline")


def is_pipeline(target: Any) -> bool:
    return is_a(target, "DiffusionPipeline")


def marked_pipeline(pipeline: Any, request: EmbedRequest, profile: Profile) -> Any:
    """An instance of a subclass, so that `.to()` and the like hand back a pipeline that still marks."""
    if _call_for(pipeline) is diffusion_gemma.DiffusionGemmaCall:
        request.config.require_no_policy(diffusion_gemma.NO_POLICY)
    if (tokenizer := _tokenizer_of(pipeline)) is not None:
        request.fingerprint.vocabulary.check_same(tokenizer)
    return shallow_copy(
        pipeline, _class_for(_unmarked_class(pipeline)), _request=request, _profile=profile, _reminder=Reminder()
    )


def run_pipeline(
    pipeline: Any, request: EmbedRequest, profile: Profile, /, *args: Any, **kwargs: Any
) -> tuple[Any, list[np.ndarray]]:
    """One marked call, which is not read back. Returns its output, and each row's prompt."""
    call, plain = _call_for(pipeline), shallow_copy(pipeline, _unmarked_class(pipeline), model=unmarked(pipeline.model))
    state = call(request.for_length(kwargs.get("gen_length")), plain, profile)
    with failures.running(_GEMMA_PIPELINE if call is diffusion_gemma.DiffusionGemmaCall else profile):
        return shallow_copy(plain, model=state.model, scheduler=state.scheduler)(*args, **kwargs), state.prompts


def _tokenizer_of(pipeline: Any) -> Any:
    processor = getattr(pipeline, "processor", pipeline)
    return getattr(processor, "tokenizer", processor)


def _call_for(pipeline: Any) -> Any:
    call = next((_CALLS[kind.__name__] for kind in type(pipeline).__mro__ if kind.__name__ in _CALLS), None)
    if call is None:
        raise WatermarkError(f"Cannot wrap {type(pipeline).__name__}. The pipelines known are {' and '.join(_CALLS)}.")
    return call


def _unmarked_class(pipeline: Any) -> Any:
    return getattr(pipeline, "unmarked_class", type(pipeline))


class _Marked:
    """Mixed into the pipeline's own class."""

    _request: EmbedRequest
    _profile: Profile
    _reminder: Reminder

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Each call has been read back already."""

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        self._reminder.dismiss()  # the copy has its own
        return marked_pipeline, (
            shallow_copy(self, _unmarked_class(self), _reminder=None),
            self._request,
            self._profile,
        )


@functools.cache
def _class_for(kind: Any) -> type:
    @functools.wraps(kind.__call__)
    def call(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        self._reminder.dismiss()
        output, prompts = run_pipeline(self, self._request, self._profile, *args, **kwargs)
        sequences = output[0] if isinstance(output, tuple) else output.sequences
        own_end = kwargs.get("eos_token_id", getattr(self, "eos_token_id", None))
        end_ids = (
            *self._profile.end_ids,
            *as_ids(own_end),
            *as_ids(getattr(_tokenizer_of(self), "eos_token_id", None)),
        )
        answers = [
            Answer(prompt, until_end(row, end_ids)) for prompt, row in zip(prompts, sequences.tolist(), strict=True)
        ]
        self._request.report(self._request.read_back(answers), output)
        return output

    return type(kind.__name__, (_Marked, kind), {"__call__": call, "unmarked_class": kind})
