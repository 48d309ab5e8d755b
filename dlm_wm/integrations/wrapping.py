"""Choosing the integration for what the user hands to `wrap`."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

from dlm_wm.embed.hook import Hook
from dlm_wm.embed.marking import Marking
from dlm_wm.errors import WatermarkError
from dlm_wm.integrations import diffusion_gemma
from dlm_wm.integrations.forward import wrap_forward
from dlm_wm.integrations.llada2 import LLaDA2Call
from dlm_wm.integrations.pipelines import wrap_pipeline
from dlm_wm.scheme import hub
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import spread
from dlm_wm.scheme.vocabulary import Vocabulary, load_vocabulary

Check = Callable[[list[Any], list[int]], object]  # texts or token ids, and the identity of each
_CALLS: dict[str, Any] = {"LLaDA2Pipeline": LLaDA2Call, "DiffusionGemmaPipeline": diffusion_gemma.DiffusionGemmaCall}


def is_pipeline(target: Any) -> bool:
    return any(kind.__name__ == "DiffusionPipeline" for kind in type(target).__mro__)


def marked_pipeline(
    pipeline: Any, fingerprint: Fingerprint, identities: list[int], marking: Marking, check: Check
) -> Any:
    call = next((_CALLS[kind.__name__] for kind in type(pipeline).__mro__ if kind.__name__ in _CALLS), None)
    if call is None:
        raise WatermarkError(f"Cannot wrap {type(pipeline).__name__}. The pipelines known are {' and '.join(_CALLS)}.")
    if call is diffusion_gemma.DiffusionGemmaCall:
        marking.require_no_policy(diffusion_gemma.NO_POLICY)
    processor = getattr(pipeline, "processor", pipeline)
    tokenizer = getattr(processor, "tokenizer", processor)
    if tokenizer is not None:
        fingerprint.vocabulary.check_same(tokenizer)

    def check_output(output: Any) -> None:
        sequences, texts = output if isinstance(output, tuple) else (output.sequences, output.texts)
        if not marking.off:
            check(texts or sequences.tolist(), spread(identities, len(sequences)))

    return wrap_pipeline(pipeline, partial(call, fingerprint, identities, marking), check_output)


def marked_model(
    model: Any,
    fingerprint: Fingerprint,
    identities: list[int],
    marking: Marking,
    make_hook: Callable[[], Hook] | None,
    shifted: bool,
) -> Any:
    """`make_hook` is None for an autoregressive model."""
    if not callable(model):
        raise WatermarkError(f"Cannot wrap {type(model).__name__}. Give a diffusers pipeline or a loaded model.")
    model = getattr(model, "unmarked_model", model)  # two marks on one text would spoil both
    _check_origin(model, fingerprint.vocabulary)
    if make_hook is None:
        from dlm_wm.integrations.autoregressive import wrap_generate

        wrapped = wrap_generate(model, fingerprint, identities, marking)
    else:
        marking.require_no_policy("a wrapped model sees only forward passes, not what its loop commits")
        make_hook()  # so that bad settings are refused now, not in the loop
        wrapped = wrap_forward(model, make_hook, shifted)
    vars(wrapped)["unmarked_model"] = model
    return wrapped


def _check_origin(model: Any, vocabulary: Vocabulary) -> None:
    """A model brings no tokenizer, but the place that it was loaded from often has one."""
    origin = getattr(model, "name_or_path", None)
    if not (isinstance(origin, str | os.PathLike) and origin) or str(origin) == vocabulary.name:
        return
    if hub.find_file(str(origin), "tokenizer.json", download=False):
        vocabulary.check_same(load_vocabulary(str(origin)).tokenizer)
