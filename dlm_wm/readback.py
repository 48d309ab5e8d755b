"""Reading finished text back, and telling the caller when it does not carry its identity."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dlm_wm.detect.detector import Detector, Text
from dlm_wm.errors import WatermarkError, WatermarkWarning
from dlm_wm.scheme.fingerprint import Fingerprint

_LIBRARIES = ("dlm_wm", "torch", "transformers", "diffusers", "peft", "weakref", "contextlib")


class UnmarkedError(WatermarkError):
    """Under `strict`: output that does not carry its identity.

    `output` is what the call would have returned, if it had finished. `verified` says which rows do carry theirs.
    """

    def __init__(self, message: str, output: Any = None, verified: Sequence[bool] = ()) -> None:
        super().__init__(message)
        self.output, self.verified = output, list(verified)


def reads_back(fingerprint: Fingerprint, text: Text, identity: int) -> bool:
    """Whether a reader who did not know the identity would get it from this text. With 0 bits: find the mark."""
    if not fingerprint.layout.bits:
        return Detector([fingerprint])(text).watermarked
    # The cheap test goes first: where a wide polynomial is absent, the search for it takes a minute.
    return bool(Detector([fingerprint], identity=identity)(text)) and Detector([fingerprint])(text).identity == identity


def unreadable(verified: Sequence[bool], texts: str = "texts") -> str:
    return (
        f"The identity cannot be read back from {list(verified).count(False)} of {len(verified)} {texts}: they are too "
        "short or too predictable. Code, numbers and copied text carry nothing. Write more tokens, or lower the "
        "floor. `dlm-wm check` says how many it takes."
    )


def warn_or_raise(message: str, strict: bool = False, output: Any = None, verified: Sequence[bool] = ()) -> None:
    """Raise, or warn from the caller's line. It warns every time: `warnings.warn` would report only the first text."""
    if strict:
        raise UnmarkedError(message, output, verified)
    frame = sys._getframe()
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    place = frame.f_code.co_filename
    module = frame.f_globals.get("__name__") or Path(place).stem
    warnings.warn_explicit(message, WatermarkWarning, place, frame.f_lineno, module)
