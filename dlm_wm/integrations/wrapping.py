"""Choosing the integration for what the user hands to `wrap`, and building the two that they call themselves."""

import os
from typing import Any

from dlm_wm.errors import WatermarkError, check_choice, check_integer, check_number
from dlm_wm.integrations.diffusers.pipelines import is_pipeline, marked_pipeline
from dlm_wm.integrations.handles import innermost, unmarked, wrapped
from dlm_wm.integrations.masked.dream import DreamHook
from dlm_wm.integrations.masked.forward import ForwardMarker
from dlm_wm.integrations.masked.tracker import LoopConfig
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.loading import hub
from dlm_wm.loading.families import end_ids_of, mask_id_of, profile_for, warn_if_assumed
from dlm_wm.loading.profiles import Profile, Sampling
from dlm_wm.loading.tokenizers import load_vocabulary
from dlm_wm.scheme.vocabulary import Vocabulary


def wrap(target: Any, order: EmbedRequest, mask_id: int | None, temperature: float | None, shifted: bool | None) -> Any:
    if is_pipeline(target):
        return marked_pipeline(target, order, profile_for(order.fingerprint, innermost(getattr(target, "model", None))))
    if not callable(target):
        raise WatermarkError(f"Cannot wrap {type(target).__name__}. Give a diffusers pipeline or a loaded model.")
    model, vocabulary = unmarked(target), order.fingerprint.vocabulary
    core = innermost(model)
    _check_origin(core, vocabulary)
    profile = profile_for(order.fingerprint, core)
    if not profile.masks and mask_id is None:
        from dlm_wm.integrations.transformers.generate import (
            GenerateMarker,  # it needs transformers, which is slow to import
        )

        warn_if_assumed(profile, type(core).__name__)
        return wrapped(model, GenerateMarker, order)

    order.marking.require_no_policy("a wrapped model sees only forward passes, not what its loop commits")
    given = {"mask_id": mask_id, "temperature": temperature, "threshold": order.marking.threshold}
    mask_id, temperature = _loop_settings(profile, vocabulary, mask_id, temperature)
    shifted = profile.shifted if shifted is None else shifted
    check_choice("shifted", shifted, (False, True))
    loop_config = LoopConfig(mask_id, end_ids_of(profile, core), shifted, temperature, order.marking.threshold)
    stated = frozenset(name for name, value in given.items() if value is not None)
    return wrapped(model, ForwardMarker, order, loop_config, stated)


def hook(order: EmbedRequest, profile: Profile, mask_id: int | None, temperature: float | None) -> DreamHook:
    settings = _loop_settings(profile, order.fingerprint.vocabulary, mask_id, temperature)
    return DreamHook(order.fingerprint, order.identities, order.marking, *settings)


def logits_processor(order: EmbedRequest, profile: Profile, min_p: float | None, **sampling: float | None) -> Any:
    from dlm_wm.integrations.transformers.processors import MarkingProcessor, Processors

    defaults = Sampling(top_k=0, temperature=profile.sampling.temperature)
    return Processors([MarkingProcessor(order, defaults.updated(**sampling), min_p)])


def _loop_settings(
    profile: Profile, vocabulary: Vocabulary, mask_id: int | None, temperature: float | None
) -> tuple[int, float]:
    mask_id = mask_id_of(profile, vocabulary) if mask_id is None else mask_id
    temperature = profile.sampling.temperature if temperature is None else temperature
    check_integer("mask_id", mask_id, 0)
    check_number("temperature", temperature, 0)
    return mask_id, temperature


def _check_origin(model: Any, vocabulary: Vocabulary) -> None:
    """A model brings no tokenizer, but the place that it was loaded from often has one."""
    origin = getattr(model, "name_or_path", None)
    if not (isinstance(origin, str | os.PathLike) and origin) or str(origin) == vocabulary.name:
        return
    if hub.find_file(str(origin), "tokenizer.json", download=False):
        vocabulary.check_same(load_vocabulary(str(origin)).tokenizer)
