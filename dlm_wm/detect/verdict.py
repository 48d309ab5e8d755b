"""Moved to `dlm_wm.detect.colored`."""

from typing import Any

from dlm_wm.detect.colored.fitting import Fitter


def IdentityDecoder(fingerprint: Any, suspects: Any = None, blind: bool = True) -> Fitter:
    return Fitter(fingerprint, candidates=suspects, blind=blind)
