"""Which profile applies, given a key and perhaps a model."""

import os
import warnings
from dataclasses import replace
from typing import Any

from dlm_wm.errors import WatermarkError, WatermarkWarning
from dlm_wm.loading import hub
from dlm_wm.loading.profiles import Profile, find_profile, profile_from_config
from dlm_wm.loading.tokenizers import find_mask_id
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.vocabulary import Vocabulary


def source_of(fingerprint: Fingerprint) -> str:
    """Where the key's model is. If its folder is not on this machine, it may be where the tokenizer was found."""
    model, tokenizer = fingerprint.key.model, fingerprint.vocabulary.name
    return tokenizer if hub.is_gone(model) and hub.find_file(tokenizer, "config.json", download=False) else model


def profile_for(fingerprint: Fingerprint, model: Any = None) -> Profile:
    """`model` is a name, a folder or a loaded model, and the key's own if None. A profile in the key always holds."""
    if fingerprint.key.profile is not None:
        return Profile.from_table(fingerprint.key.profile)
    if isinstance(model, str | os.PathLike):
        return find_profile(str(model))
    source, config = source_of(fingerprint), getattr(model, "config", None)
    stated = find_profile(source, download=config is None and not hub.is_gone(source))
    if config is None:
        return stated

    facts = {
        name: getattr(config, name, None) for name in ("model_type", "auto_map", "mask_token_id", "is_encoder_decoder")
    }
    own = profile_from_config(
        facts | {"architectures": [type(model).__name__]}, str(getattr(model, "name_or_path", ""))
    )
    may_be_diffusion = own.remote_code or own.loop == "diffusion-gemma"
    if (
        not stated.family
        or own.family == "encoder-decoder"
        or (may_be_diffusion and own.model_types != stated.model_types)
    ):
        stated = own
    elif stated.loop == "causal":
        stated = replace(stated, assumed=stated.assumed or own.assumed or facts["mask_token_id"] is not None)
    if isinstance(facts["mask_token_id"], int):
        return replace(stated, mask_id=facts["mask_token_id"])
    beyond_vocabulary = stated is own and (stated.mask_id or 0) >= (getattr(config, "vocab_size", None) or float("inf"))
    return replace(stated, mask_id=None) if beyond_vocabulary else stated


def warn_if_assumed(profile: Profile, name: str) -> None:
    if profile.assumed:
        warnings.warn(
            f"{name} has no profile, and is taken to be autoregressive. If it is a diffusion model, give a profile "
            '(docs/models.md), or pass mask_id to wrap. If not, a profile with loop = "causal" ends this warning.',
            WatermarkWarning,
            stacklevel=4,
        )


def mask_id_of(profile: Profile, vocabulary: Vocabulary) -> int:
    mask_id = find_mask_id(vocabulary) if profile.mask_id is None else profile.mask_id
    if mask_id is None:
        raise WatermarkError(
            f"{vocabulary.name} has no mask token. Pass mask_id, or state it in a profile. For an autoregressive "
            "model use logits_processor."
        )
    return mask_id


def end_ids_of(profile: Profile, model: Any, fallback: int | None = None) -> tuple[int, ...]:
    """The tokens that end a text. None under `words_only`: an encoder's end token closes a passage, not a reply."""
    if profile.end_ids or profile.sampling.words_only:
        return profile.end_ids
    stated = getattr(getattr(model, "generation_config", None), "eos_token_id", None)
    return as_ids(fallback if stated is None else stated)


def as_ids(ids: Any) -> tuple[int, ...]:
    """From none, one or several, as transformers takes them."""
    ids = ids.tolist() if hasattr(ids, "tolist") else ids
    return () if ids is None else tuple(ids) if isinstance(ids, list | tuple) else (ids,)
