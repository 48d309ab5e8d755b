"""Telling the operator how much of the mark each finished answer carries, in the metrics and in the log."""

import logging
import math
import queue
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import torch

from dlm_wm.detect.graded.power import evidence_needed
from dlm_wm.detect.result import DEFAULT_FPR
from dlm_wm.serving.metrics import Metrics, Outcome, shared_folder
from dlm_wm.serving.settings import DEFAULT_REPORT, Settings

_TO_CONFIRM = 1 - math.log2(DEFAULT_FPR)  # bits, besides those of what a reader has to guess
_LIKELY = 0.75  # the chance that a blind read names an answer that has just enough evidence to count as marked


class Reporter:
    """Waits for the device and writes on a thread of its own, so that the engine's step waits for neither."""

    def __init__(self, settings: Settings, logger: logging.Logger) -> None:
        self._settings, self._logger = settings, logger
        layout, graded = settings.fingerprint.layout, settings.fingerprint.key.format.graded
        self._needed = evidence_needed(layout, _LIKELY) if graded else _TO_CONFIRM + layout.payload
        self._metrics = Metrics(folder) if (folder := shared_folder()) else None
        self._tasks: queue.Queue[Callable[[], None]] = queue.Queue()
        self.counts: Counter[Outcome] = Counter()
        threading.Thread(target=self._work, name="dlm-wm reports", daemon=True).start()

    def submit(self, request_ids: Sequence[str], totals: torch.Tensor) -> None:
        """totals: (requests, 2) on the device, each answer's evidence and length."""
        copy = totals.to("cpu", non_blocking=True)
        copied = torch.get_device_module(totals.device).Event()
        copied.record()

        def report() -> None:
            copied.synchronize()
            for request_id, (evidence, length) in zip(request_ids, copy.tolist(), strict=True):
                self._report(request_id, max(evidence, 0), int(length))

        self._tasks.put(report)

    def count(self, outcome: Outcome) -> None:
        """For an answer whose evidence is not known."""
        self._tasks.put(partial(self._count, outcome))

    def join(self) -> None:
        """Wait until all that was submitted is reported."""
        self._tasks.join()

    def _work(self) -> None:
        while True:
            try:
                self._tasks.get()()
            except Exception:
                self._logger.exception("dlm-wm could not report an answer.")
            self._tasks.task_done()

    def _count(self, outcome: Outcome, evidence: float | None = None) -> None:
        self.counts[outcome] += 1
        if self._metrics:
            self._metrics.count(outcome, evidence)

    def _report(self, request_id: str, evidence: float, length: int) -> None:
        long = length >= (self._settings.report or DEFAULT_REPORT)
        outcome: Outcome = "marked" if evidence >= self._needed else "too_weak" if long else "too_short"
        self._count(outcome, evidence)
        if outcome != "too_weak" or not self._settings.report:
            return
        findable = evidence >= _TO_CONFIRM + self._settings.fingerprint.layout.salt_bits
        self._logger.warning(
            "dlm-wm: the answer to request %r (%d tokens) %s: %d bits of evidence, of %d needed. So far %d of %d "
            "checked answers fell short, and %d went unchecked.",
            request_id,
            length,
            "may be traced only if its identity is suspected" if findable else "carries no readable mark",
            evidence,
            math.ceil(self._needed),
            self.counts["too_weak"],
            self.counts["too_weak"] + self.counts["marked"],
            self.counts["unchecked"],
        )
