"""Tell the operator of long answers that carry too little of the mark."""

import logging
import math
import queue
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from dlm_wm.detect.detector import DEFAULT_FPR
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.significance import evidence
from dlm_wm.embed.tables import values_for
from dlm_wm.errors import WatermarkError
from dlm_wm.serving.settings import Settings

_WAITING = 256  # answers; those that find no room go unchecked, and are counted
_REST = 50  # times the work of a check, so that checks hold the engine's interpreter for 2% of the time at most
_NEEDED = 1 - math.log2(DEFAULT_FPR)  # bits, with one for the detector's search for spans


class Audit:
    """Counts the evidence in finished answers on a background thread."""

    def __init__(self, settings: Settings, logger: logging.Logger) -> None:
        self._settings, self._logger = settings, logger
        self._waiting: queue.Queue[tuple[str, int, Sequence[int], list[int]]] = queue.Queue(_WAITING)
        self._thread: threading.Thread | None = None
        self.checked = self.weak = self.unchecked = 0

    def submit(self, request_id: str, extra: object, prompt: Sequence[int], output: Sequence[int]) -> None:
        """Never waits and never raises: it runs in the engine's scheduler."""
        if not 0 < self._settings.report <= len(output):
            return
        identity: int | None = self._settings.identity
        with suppress(WatermarkError):  # such a request was marked with the default identity
            identity = self._settings.identity_for(extra)
        if identity is None:
            return
        if self._thread is None:  # not before, since the engines fork after they load plugins
            self._thread = threading.Thread(target=self._work, name="dlm-wm audit", daemon=True)
            self._thread.start()
        try:
            self._waiting.put_nowait((request_id, identity, prompt, list(output)))
        except queue.Full:
            self.unchecked += 1

    def join(self) -> None:
        self._waiting.join()

    def _work(self) -> None:
        while True:
            answer, start = self._waiting.get(), time.thread_time()
            try:
                self._check(*answer)
            except Exception:
                self.unchecked += 1
                self._logger.exception("dlm-wm could not check the answer to request %r.", answer[0])
            self._waiting.task_done()
            time.sleep(_REST * (time.thread_time() - start))

    def _check(self, request_id: str, identity: int, prompt: Sequence[int], output: list[int]) -> None:
        """The identity and its salt are known, so this only counts. The detector would search, and compile code."""
        fingerprint = self._settings.fingerprint
        layout, pairs = fingerprint.layout, Pairs.of(fingerprint, np.array(output, np.int64)).forest()
        demands = fingerprint.points(pairs.context).demands(values_for(fingerprint, identity, prompt).astype(np.uint64))
        held = demands == fingerprint.colors(pairs.successor)
        bits = evidence(int(held.sum()), len(held), 1 / layout.colors)
        self.checked += 1
        if bits >= _NEEDED + layout.payload:
            return
        self.weak += 1
        findable = bits >= _NEEDED + layout.salt_bits
        self._logger.warning(
            "dlm-wm: the answer to request %r (%d tokens) %s: %d bits of evidence, of %d needed. So far %d of %d "
            "checked answers fell short, and %d went unchecked.",
            request_id,
            len(output),
            "may be traced only if its identity is suspected" if findable else "carries no readable mark",
            bits,
            math.ceil(_NEEDED + layout.payload),
            self.weak,
            self.checked,
            self.unchecked,
        )
