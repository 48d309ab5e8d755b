"""Timing, and reading the inputs that several benchmarks share."""

import argparse
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dlm_wm import Watermark, WatermarkWarning
from dlm_wm.files.documents import documents
from dlm_wm.files.journal import Journal

Row = dict[str, Any]


def seconds(*functions: Callable[[], object], repeats: int = 9) -> list[float]:
    """The median of each, after one call to warm up. They take turns, so that a slow spell falls on all alike."""
    rounds = [[_timed(function) for function in functions] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def _timed(function: Callable[[], object]) -> float:
    """A GPU's work is waited for."""
    torch, start = sys.modules.get("torch"), time.perf_counter()
    function()
    if torch and torch.accelerator.is_available():
        torch.accelerator.synchronize()
    return time.perf_counter() - start


def add_device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--device", default="cpu", help="such as cuda")


def written(
    wm: Watermark,
    prompts: list[str],
    path: Path,
    batch: int,
    user: str = "",
    device: str = "cpu",
    load: Callable[[], Any] | None = None,
    **settings: Any,
) -> list[Row]:
    """A text for each prompt, saved a batch at a time. Prompt i has seed i, and its own identity or the user's.

    `load` gives the model, if it is not to be the key's own.
    """
    with Journal(path, settings | {"key": wm.key.id}) as journal, warnings.catch_warnings():
        warnings.simplefilter("ignore", WatermarkWarning)  # the benchmarks count the unread texts
        done = {row["prompt"]: row for row in journal}
        missing = [seed for seed, prompt in enumerate(prompts) if prompt not in done]
        model = load() if load and missing else None
        for start in range(0, len(missing), batch):
            seeds = missing[start : start + batch]
            some = [prompts[seed] for seed in seeds]
            identities = [wm.identity_of(user or prompt) if wm.key.layout.bits else None for prompt in some]
            steps: list[Any] = []
            options = {"seed": seeds, "batch_size": batch, "device": device, "model": model, "on_step": steps.append}
            for row, result in enumerate(wm.generate(some, identities, **options, **settings)):
                done[some[row]] = {"prompt": some[row]} | vars(result)
                if steps:  # a masked model's: the step at which each token was committed
                    order = np.argmax([step.committed[row] for step in steps], axis=0)
                    done[some[row]]["order"] = order[: len(result.tokens)].tolist()
            journal.append([done[prompt] for prompt in some])
    return [done[prompt] for prompt in prompts]


def texts_of(path: Path) -> list[str]:
    return [document.text() for document in documents([str(path)])]
