"""Reading finished text back, so that the caller hears of any that does not carry its identity."""

import sys
import warnings
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Literal

from dlm_wm.detect.detector import Detector, Text
from dlm_wm.errors import WatermarkError, WatermarkWarning
from dlm_wm.scheme.fingerprint import Fingerprint

_LIBRARIES = ("dlm_wm", "torch", "transformers", "diffusers", "peft", "weakref", "contextlib")

# Who can read a text's identity: anyone with the key, only a reader who also has the model, or nobody.
Readable = Literal["key", "model", "no"]


class NeedsModelWarning(WatermarkWarning):
    """Text carries its identity, but reading it takes the model as well as the key."""


class UnmarkedError(WatermarkError):
    """Under `strict`: output that does not carry its identity.

    `output` is what the call would have returned, if it had finished. `verified` says which rows do carry theirs,
    and `readable` who can read each.
    """

    def __init__(
        self, message: str, output: Any = None, verified: Sequence[bool] = (), readable: Sequence[Readable] = ()
    ) -> None:
        super().__init__(message)
        self.output, self.verified, self.readable = output, list(verified), list(readable)


_held_back: ContextVar[list[UnmarkedError] | None] = ContextVar("held_back", default=None)


def reads_back(fingerprint: Fingerprint, text: Text, identity: int) -> bool:
    """Whether a reader who did not know the identity would get it from this text. With 0 bits: find the mark."""
    if not fingerprint.layout.bits:
        return Detector([fingerprint])(text).watermarked
    # The cheap test goes first: where a wide polynomial is absent, the search for it takes a minute.
    return bool(Detector([fingerprint], identity=identity)(text)) and Detector([fingerprint])(text).identity == identity


def verified_by(readable: Sequence[Readable], read_with: Readable) -> list[bool]:
    """Whether each text can be read by someone who has the key and, if `read_with` says so, the model."""
    return [each in ("key", read_with) for each in readable]


def report(readable: Sequence[Readable], read_with: Readable, strict: bool, output: Any, texts: str = "texts") -> None:
    """Warn or raise if any text is not verified. `texts` is what the message calls them."""
    verified, sentences = verified_by(readable, read_with), []
    if all(verified):
        if (errors := _held_back.get()) is not None:  # an entry with no message, so that every row is accounted for
            errors.append(UnmarkedError("", output, verified, readable))
        return
    if unreadable := readable.count("no"):
        sentences.append(
            f"The identity cannot be read back from {unreadable} of {len(readable)} {texts}: they are too short or too "
            "predictable. Thinking, code, numbers and copied text carry nothing. Write more tokens, or lower the "
            "floor. `dlm-wm check` says how many it takes."
        )
    if read_with == "key" and "model" in readable:
        sentences.append(
            f"In {readable.count('model')} of {len(readable)} {texts}, reading the identity takes the model as well as "
            'the key (detect with a proxy). If that is your plan, pass read_with="model" (--read-with model). If not, '
            "raise the pace."
        )
    if strict:
        _raise(UnmarkedError(" ".join(sentences), output, verified, readable))
    else:
        _warn(" ".join(sentences), WatermarkWarning if unreadable else NeedsModelWarning)


def warn_or_raise(message: str, strict: bool = False, output: Any = None) -> None:
    """For output that carries no mark at all."""
    if strict:
        _raise(UnmarkedError(message, output))
    else:
        _warn(message, WatermarkWarning)


def raising_afterwards(call: Callable[[], Any]) -> Any:
    """Let a call that writes texts run to its end, so that an UnmarkedError holds all that the call returns."""
    errors: list[UnmarkedError] = []
    token = _held_back.set(errors)
    try:
        output = call()
    finally:
        _held_back.reset(token)
    if failed := [each for each in errors if each.args[0]]:
        verified, readable = (
            [row for each in errors for row in getattr(each, name)] for name in ("verified", "readable")
        )
        _raise(UnmarkedError(str(failed[0]), output, verified, readable))
    return output


def _raise(error: UnmarkedError) -> None:
    if (errors := _held_back.get()) is None:
        raise error
    errors.append(error)


def _warn(message: str, category: type[Warning]) -> None:
    """From the caller's line, and every time: `warnings.warn` would report only the first text."""
    frame = sys._getframe()
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    place = frame.f_code.co_filename
    module = frame.f_globals.get("__name__") or Path(place).stem
    warnings.warn_explicit(message, category, place, frame.f_lineno, module)
