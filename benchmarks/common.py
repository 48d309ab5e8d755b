"""Timing, and reading the inputs that several benchmarks share."""

import json
import statistics
from collections.abc import Callable
from pathlib import Path
from timeit import timeit
from typing import Any

from dlm_wm.files.documents import documents


def seconds(*functions: Callable[[], object], repeats: int = 9) -> list[float]:
    """The median of each, after one call to warm up. They take turns, so that a slow spell falls on all alike."""
    rounds = [[timeit(function, number=1) for function in functions] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def texts_of(path: Path) -> list[str]:
    return [document.text() for document in documents([str(path)])]


def rows_of(folder: Path, arm: str) -> list[dict[str, Any]]:
    """One arm of a finished `dlm-wm compare`."""
    rows = map(json.loads, (folder / "rows.jsonl").read_text().splitlines())
    return sorted((row for row in rows if row["arm"] == arm), key=lambda row: row["index"])
