"""The options of a detection."""

from collections.abc import Iterable
from os import PathLike
from typing import TypedDict

from dlm_wm.detect.text.predictions import Chat, Predictor
from dlm_wm.detect.text.weights import Proxy
from dlm_wm.scheme.identity import Identity


class DetectOptions(TypedDict, total=False):
    """What `Watermark.detect` and `Watermark.detector` take. Give at most one of identity, user and candidates.

    Attributes:
        fpr: The false-positive rate for each text: the p-value at which it counts as marked. The default is 1e-6.
        identity: Test for this identity alone, which takes less text than a blind read.
        user: Test for the identity that the key gives this name.
        candidates: Names or numbers to look for. An identity that is not listed is still reported, with no name.
        spans: Whether to search for marked passages inside the text (the default), or to test only the whole of it.
        algorithm: How keys of formats 1 and 2 search a fragment: "auto" (the default), "exhaustive", "mitm" or "plain".
            Under format 3 they are all the same search.
        proxy: A language model that tells which tokens were free choices, so that shorter texts can be read: "auto"
            (the key's own model), a name or folder, the URL of an OpenAI-compatible server, "length" (which needs no
            model), or a `Predictor` or `Proxy` object.
        prompt: For the proxy: the request that the text answers, as a string or as chat messages. A wrong one loses
            evidence, and never makes a false alarm.
        temperature: For the proxy: the temperature at which the text was written.
    """

    fpr: float
    identity: Identity | None
    user: str | None
    candidates: Iterable[Identity] | None
    spans: bool
    algorithm: str
    proxy: Proxy | Predictor | str | PathLike[str] | None
    prompt: str | Chat | None
    temperature: float | None
