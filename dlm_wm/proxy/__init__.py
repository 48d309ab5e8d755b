"""Proxies: what tells the detector, without the key, which of a text's tokens were free choices."""

import os
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from dlm_wm.errors import WatermarkError, require_torch
from dlm_wm.loading.families import profile_for, source_of
from dlm_wm.loading.hub import portable_name
from dlm_wm.loading.profiles import Profile, find_profile
from dlm_wm.proxy.length import WordLength
from dlm_wm.scheme.fingerprint import Fingerprint

LENGTH = "length"  # the proxy that needs no model
AUTO = "auto"  # the key's own model


def load_proxy(
    proxy: Any,
    fingerprints: Sequence[Fingerprint] = (),
    *,
    device: str | None = None,
    trust_remote_code: bool = False,
    timeout: float | None = None,
) -> Any:
    """The proxy that a name, a folder or a URL stands for. Anything else is returned as it is.

    Args:
        fingerprints: The keys that it will serve, each as `Watermark.fingerprint`. `auto` and a URL need them.
        device: Where a model is loaded. The default is cuda, if there is one.
        trust_remote_code: Run the Python code that ships with the model.
        timeout: The seconds for which a server may stay silent.
    """
    if not isinstance(proxy, str | os.PathLike):
        return proxy
    if proxy == LENGTH:
        return WordLength()
    if is_url(proxy):
        return _server(str(proxy), fingerprints, timeout)
    name, tokenizer, profile = _model_for(proxy, fingerprints)
    if profile.loop != "causal" and not all(each.key.format.graded for each in fingerprints):
        raise WatermarkError(
            f"{name!r} is no causal language model, and so can be a proxy only for keys of format 3. Name one, such as "
            "HuggingFaceTB/SmolLM2-135M-Instruct, or give length for the proxy that needs no model."
        )
    require_torch("A proxy model in this process")
    return _loaded(name, tokenizer, profile, device, trust_remote_code)


def is_url(proxy: object) -> bool:
    return isinstance(proxy, str) and proxy.lower().startswith(("http://", "https://"))


def loads_a_model(proxy: str | None) -> bool:
    """Whether every process that uses this proxy holds a model's weights."""
    return proxy not in (None, LENGTH) and not is_url(proxy)


def _model_for(proxy: str | os.PathLike[str], fingerprints: Sequence[Fingerprint]) -> tuple[str, str, Profile]:
    """The model's name, its tokenizer's, and its profile. A key's own model is described by the key's profile."""
    if proxy == AUTO:
        if len({source_of(each) for each in fingerprints}) != 1:
            raise WatermarkError("--proxy auto needs keys that were all made for one model. Name the model instead.")
        name = source_of(fingerprints[0])
    elif not str(proxy).strip():
        raise WatermarkError("The proxy's name is empty. Give auto, length, a model's name or folder, or a URL.")
    elif "://" in str(proxy) or (":" in str(proxy)[2:] and not os.path.exists(proxy)):
        raise WatermarkError("The proxy looks like an address. A server's URL begins with http:// or https://.")
    else:
        name = portable_name(str(proxy))
    for fingerprint in fingerprints:
        if name == source_of(fingerprint):
            return name, fingerprint.vocabulary.name, profile_for(fingerprint)
    profile = find_profile(name)
    return name, profile.tokenizer or name, profile


def _server(url: str, fingerprints: Sequence[Fingerprint], timeout: float | None) -> Any:
    from dlm_wm.proxy.client import DEFAULT_TIMEOUT, Client
    from dlm_wm.proxy.server import ServerProxy

    client = Client(url, DEFAULT_TIMEOUT if timeout is None else timeout)
    if not fingerprints:
        raise WatermarkError("A server is read with the key's tokenizer. Give load_proxy the key's fingerprint.")
    first = fingerprints[0]
    stated = first.key.profile
    profile = Profile.from_table(stated) if stated else find_profile(first.key.model, download=False)
    return ServerProxy(client, first.vocabulary, profile.sampling, first.key.model)


@lru_cache(maxsize=1)
def _loaded(name: str, tokenizer: str, profile: Profile, device: str | None, trust_remote_code: bool) -> Any:
    from dlm_wm.proxy.models import load_model_proxy

    return load_model_proxy(name, tokenizer, profile, device, trust_remote_code)
