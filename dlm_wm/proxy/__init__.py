"""Proxies: what tells the detector, from the text alone, which tokens were free choices."""

import os
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from dlm_wm.loading.hub import portable_name
from dlm_wm.proxy.length import WordLength
from dlm_wm.scheme.fingerprint import Fingerprint

LENGTH = "length"  # the proxy that needs no model


def load_proxy(proxy: Any, fingerprints: Sequence[Fingerprint] = ()) -> Any:
    """The proxy that a name or a folder stands for. Anything else is returned as it is."""
    if not isinstance(proxy, str | os.PathLike):
        return proxy
    return WordLength() if proxy == LENGTH else _model(portable_name(str(proxy)) if str(proxy) else "")


@lru_cache(maxsize=1)
def _model(name: str) -> Any:
    from dlm_wm.proxy.causal import CausalProxy

    return CausalProxy(name)
