"""The options of a detection."""

from collections.abc import Iterable
from os import PathLike
from typing import TypedDict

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
        proxy: A language model that tells which tokens were free choices, so that shorter texts can be read: its name,
            its folder, or a `Proxy`.
    """

    fpr: float
    identity: Identity | None
    user: str | None
    candidates: Iterable[Identity] | None
    spans: bool
    algorithm: str
    proxy: Proxy | str | PathLike[str] | None
