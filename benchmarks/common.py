"""Timing, and reading the inputs that several benchmarks share."""

import json
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dlm_wm.files.documents import documents


def seconds(function: Callable[[], object], repeats: int = 9) -> float:
    """The median, after one call to warm up."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def texts_of(path: Path) -> list[str]:
    return [document.text() for document in documents([str(path)])]


def rows_of(folder: Path, arm: str) -> list[dict[str, Any]]:
    """One arm of a finished `dlm-wm compare`."""
    rows = map(json.loads, (folder / "rows.jsonl").read_text().splitlines())
    return sorted((row for row in rows if row["arm"] == arm), key=lambda row: row["index"])
