"""Tell the operator of long answers that carry too little of the mark."""

import logging
import queue
import threading
import time
from collections.abc import Sequence
from contextlib import suppress

from dlm_wm.detect.detector import DEFAULT_FPR
from dlm_wm.errors import WatermarkError
from dlm_wm.integrations.engines.settings import Settings

_WAITING = 256  # answers; those that find no room go unchecked, and are counted
_REST = 50  # times the work of a check, so that checks hold the engine's interpreter for 2% of the time at most
_LONGEST_REST = 2.0  # seconds; the first check loads code, and says nothing of the others' cost


class Audit:
    def __init__(self, settings: Settings, logger: logging.Logger) -> None:
        self._settings, self._logger = settings, logger
        self._waiting: queue.Queue[tuple[str, int, list[int]]] = queue.Queue(_WAITING)
        self._thread: threading.Thread | None = None
        self.checked = self.weak = self.unchecked = 0

    def submit(self, request_id: str, extra: object, output: Sequence[int]) -> None:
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
            self._waiting.put_nowait((request_id, identity, list(output)))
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
            time.sleep(min(_REST * (time.thread_time() - start), _LONGEST_REST))

    def _check(self, request_id: str, identity: int, output: list[int]) -> None:
        watermark = self._settings.watermark
        bits = watermark.key.layout.bits
        found = watermark.detect(output, identity=identity if bits else None, spans=False)
        self.checked += 1
        # A reader who must try every identity needs that many times better odds. Searching would cost far more.
        if found.watermarked and found.p_value * 2.0**bits <= DEFAULT_FPR:
            return
        self.weak += 1
        self._logger.warning(
            "dlm-wm: the answer to request %r (%d tokens) %s (p = %.1g). So far %d of %d checked answers fell "
            "short, and %d went unchecked.",
            request_id,
            len(output),
            "may be traced only if its identity is suspected" if found.watermarked else "carries no readable mark",
            found.p_value,
            self.weak,
            self.checked,
            self.unchecked,
        )
