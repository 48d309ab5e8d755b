"""From the facade's arguments to the integration that fits them."""

import os
from typing import Any

from dlm_wm.embed.denoising import Ranking
from dlm_wm.errors import WatermarkError, check_choice, check_integer, check_number
from dlm_wm.integrations.diffusers.pipelines import is_pipeline, marked_pipeline
from dlm_wm.integrations.holders import innermost, is_a
from dlm_wm.integrations.masked.dream import DreamHook
from dlm_wm.integrations.masked.forward import ForwardInterceptor
from dlm_wm.integrations.masked.tracker import LoopConfig
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.seeds import Randomness
from dlm_wm.integrations.wrapped_model import unmarked, wrapped
from dlm_wm.loading import hub
from dlm_wm.loading.families import end_ids_of, mask_id_of, profile_for, warn_if_assumed
from dlm_wm.loading.profiles import Profile, Sampling
from dlm_wm.loading.tokenizers import load_vocabulary
from dlm_wm.scheme.vocabulary import Vocabulary


def wrap(
    target: Any, request: EmbedRequest, mask_id: int | None, temperature: float | None, shifted: bool | None
) -> Any:
    if is_pipeline(target):
        profile = profile_for(request.fingerprint, innermost(getattr(target, "model", None)))
        return marked_pipeline(target, request.for_model(profile), profile)
    model, vocabulary = unmarked(target), request.fingerprint.vocabulary
    core = innermost(model)
    if not callable(core):
        raise WatermarkError(
            f"Cannot wrap {type(target).__name__}. Give a loaded model, a pipeline, or an object that has a model as "
            "an attribute."
        )
    if is_a(model, "Pipeline"):
        _check_pipeline(model, vocabulary)
    _check_origin(core, vocabulary)
    profile = profile_for(request.fingerprint, core)
    request = request.for_model(profile)
    if not profile.masks and mask_id is None:
        # Imported late: it needs transformers, which is slow to import.
        from dlm_wm.integrations.transformers.generate import GenerateInterceptor

        warn_if_assumed(profile, type(core).__name__)
        return wrapped(model, GenerateInterceptor, request)

    request.config.require_no_policy("a wrapped model sees only forward passes, not what its loop commits")
    given = {"mask_id": mask_id, "temperature": temperature, "threshold": request.config.threshold}
    mask_id, temperature = _loop_settings(profile, vocabulary, mask_id, temperature)
    shifted = profile.shifted if shifted is None else shifted
    check_choice("shifted", shifted, (False, True))
    loop_config = LoopConfig(mask_id, end_ids_of(profile, core), shifted, temperature, request.config.threshold)
    stated = frozenset(name for name, value in given.items() if value is not None)
    return wrapped(model, ForwardInterceptor, request, loop_config, stated)


def hook(
    request: EmbedRequest,
    profile: Profile,
    mask_id: int | None,
    temperature: float | None,
    ranking: Ranking = "drawn",
    seed: Randomness = None,
) -> DreamHook:
    settings = _loop_settings(profile, request.fingerprint.vocabulary, mask_id, temperature)
    return DreamHook(request.for_model(profile), *settings, ranking, seed)


def logits_processor(request: EmbedRequest, profile: Profile, min_p: float | None, **sampling: float | None) -> Any:
    from dlm_wm.integrations.transformers.processors import MarkingProcessor, Processors

    defaults = Sampling(top_k=0, temperature=profile.sampling.temperature)
    return Processors([MarkingProcessor(request.for_model(profile), defaults.updated(**sampling), min_p)])


def _loop_settings(
    profile: Profile, vocabulary: Vocabulary, mask_id: int | None, temperature: float | None
) -> tuple[int, float]:
    mask_id = mask_id_of(profile, vocabulary) if mask_id is None else mask_id
    temperature = profile.sampling.temperature if temperature is None else temperature
    check_integer("mask_id", mask_id, 0)
    check_number("temperature", temperature, 0)
    return mask_id, temperature


def _check_pipeline(pipeline: Any, vocabulary: Vocabulary) -> None:
    """For one of transformers."""
    if not hasattr(pipeline.model, "generate"):
        raise WatermarkError(f"A {type(pipeline).__name__} writes no text to mark. Wrap a text-generation pipeline.")
    if tokenizer := getattr(pipeline, "tokenizer", None):
        vocabulary.check_same(tokenizer)


def _check_origin(model: Any, vocabulary: Vocabulary) -> None:
    """Refuse a model whose folder or repository has another tokenizer than the key's."""
    origin = getattr(model, "name_or_path", None)
    if not (isinstance(origin, str | os.PathLike) and origin) or str(origin) == vocabulary.name:
        return
    if hub.find_file(str(origin), "tokenizer.json", download=False):
        vocabulary.check_same(load_vocabulary(str(origin)).tokenizer)
