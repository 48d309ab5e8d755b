"""What runs in a worker process. Only here is a request's content parsed, and nothing here can write to the log."""

import itertools
import os
import signal
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dlm_wm.detect.detector import Detector
from dlm_wm.service.answers import answer
from dlm_wm.service.content import parse
from dlm_wm.service.limits import Refusal
from dlm_wm.watermark import Watermark

_WARM_UP = " ".join(map("".join, itertools.product("bdgklmprst", "aeiou", "nt")))
_detectors: list[Detector] = []


@dataclass(frozen=True)
class Detecting:
    """The keys, and whatever options `Watermark.detector` takes."""

    marks: Sequence[Watermark]
    options: dict[str, Any] = field(repr=False)

    def detector(self) -> Detector:
        return self.marks[0].detector(*self.marks[1:], **self.options)

    @property
    def id(self) -> str:
        """A public name that changes when the keys or the options do. It is keyed, and so gives none of them away."""
        keys = sorted((wm.key for wm in self.marks), key=lambda key: key.id)
        options = sorted((name, value) for name, value in self.options.items() if value is not None)
        return keys[0].hash(b"detector-id", ascii(([key.id for key in keys], options)).encode(), 8).hex()


class Fault(Exception):
    """A bug, told by its type and place alone: an exception's message may quote the content."""


def prepare(detecting: Detecting) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # systemd signals every process, but requests must finish first
    with open(os.devnull, "wb") as nowhere:  # parsers warn about what they cannot read, and quote it
        os.dup2(nowhere.fileno(), 1)
        os.dup2(nowhere.fileno(), 2)
    _detectors.append(detecting.detector())
    for _ in range(2):  # the second text loads the compiled search
        _detectors[0](_WARM_UP)


def read(content_type: str, body: bytes, max_characters: int, operator: bool) -> dict[str, Any]:
    try:
        return answer(_detectors[0], parse(content_type, body), max_characters, operator)
    except Refusal:
        raise
    except Exception as error:
        raise Fault(f"{type(error).__name__} at\n{''.join(traceback.format_tb(error.__traceback__))}") from None
