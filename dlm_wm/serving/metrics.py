"""Prometheus metrics. A worker counts, and another process answers /metrics.

They meet in a folder of prometheus_client's multiprocess files: the engine's own if it has one, and else ours.
"""

import os
import tempfile
from bisect import bisect_left
from functools import cache
from pathlib import Path
from typing import Literal, get_args

from prometheus_client import REGISTRY
from prometheus_client.mmap_dict import MmapedDict, mmap_key
from prometheus_client.multiprocess import MultiProcessCollector

Outcome = Literal["marked", "too_weak", "too_short", "unchecked", "opted_out"]
_ANSWERS = "dlm_wm_answers", "Finished answers, by whether they carry enough of the mark to name their identity."
_EVIDENCE = "dlm_wm_evidence_bits", "The evidence for its identity in each finished answer, in bits."
_BUCKETS = (10.0, 20.0, 30.0, 45.0, 60.0, 75.0, 90.0, 120.0, 180.0, 300.0, float("inf"))
_ENGINES_FOLDER, _OUR_FOLDER = "PROMETHEUS_MULTIPROC_DIR", "DLM_WM_METRICS_FOLDER"


@cache
def publish() -> tempfile.TemporaryDirectory[str] | None:
    """Call this in the process that answers /metrics, before it starts its workers. The cache keeps the folder."""
    if _ENGINES_FOLDER in os.environ:
        return None
    folder = tempfile.TemporaryDirectory(prefix="dlm-wm-metrics-")
    os.environ[_OUR_FOLDER] = folder.name
    MultiProcessCollector(REGISTRY, folder.name)
    return folder


def shared_folder() -> Path | None:
    """Where a worker writes. There is none if the engine serves no metrics, or serves them from another node."""
    name = os.environ.get(_ENGINES_FOLDER) or os.environ.get(_OUR_FOLDER)
    return Path(name) if name and Path(name).is_dir() else None


class Metrics:
    """One worker's counts. No label holds an identity."""

    def __init__(self, folder: Path) -> None:
        self._counter, self._histogram = (
            MmapedDict(str(folder / f"{kind}_dlm-wm-{os.getpid()}.db")) for kind in ("counter", "histogram")
        )
        # Every series starts at 0, or Prometheus would miss its first increase.
        for outcome in get_args(Outcome):
            _add(self._counter, _ANSWERS, "total", 0, outcome=outcome)
        for bound in _BUCKETS:
            _add(self._histogram, _EVIDENCE, "bucket", 0, le=str(bound))
        _add(self._histogram, _EVIDENCE, "sum", 0)

    def count(self, outcome: Outcome, evidence: float | None = None) -> None:
        _add(self._counter, _ANSWERS, "total", 1, outcome=outcome)
        if evidence is not None:
            _add(self._histogram, _EVIDENCE, "bucket", 1, le=str(_BUCKETS[bisect_left(_BUCKETS, evidence)]))
            _add(self._histogram, _EVIDENCE, "sum", evidence)


def _add(file: MmapedDict, metric: tuple[str, str], suffix: str, amount: float, **labels: str) -> None:
    name, description = metric
    key = mmap_key(name, f"{name}_{suffix}", list(labels), list(labels.values()), description)
    file.write_value(key, file.read_value(key)[0] + amount, 0.0)
