"""What runs in a worker process. Only here is a request's content parsed, and nothing here can write to the log."""

import itertools
import os
import signal
import traceback
from typing import Any

from dlm_wm.detect.detector import Detector
from dlm_wm.scanning.spec import DetectorSpec
from dlm_wm.service.answers import answer
from dlm_wm.service.content import parse
from dlm_wm.service.limits import Refusal

_WARM_UP = " ".join(map("".join, itertools.product("bdgklmprst", "aeiou", "nt")))
_detectors: list[Detector] = []


class WorkerBug(Exception):
    """An unexpected exception, as its type and traceback. Its message is left out, since that may quote the content."""


def prepare(spec: DetectorSpec) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # systemd signals every process, but requests must finish first
    with open(os.devnull, "wb") as nowhere:  # parsers warn about what they cannot read, and quote it
        os.dup2(nowhere.fileno(), 1)
        os.dup2(nowhere.fileno(), 2)
    _detectors.append(spec.build())
    for _ in range(2):  # the second text loads the compiled search
        _detectors[0].many([_WARM_UP])  # which raises nothing if a proxy's server is busy just now


def read(content_type: str, body: bytes, max_characters: int, operator: bool) -> dict[str, Any]:
    try:
        return answer(_detectors[0], parse(content_type, body), max_characters, operator)
    except Refusal:
        raise
    except Exception as error:
        raise WorkerBug(f"{type(error).__name__} at\n{''.join(traceback.format_tb(error.__traceback__))}") from None
