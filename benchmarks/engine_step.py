"""What the mark costs an engine's step, after a short history and after a long one. It needs no engine or model.

A step marks one row of logits for each request and commits a token to each, as the vLLM plugin does.
`python -m benchmarks.engine_step --device cuda` runs it on a GPU.
"""

import argparse
import statistics
import time
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dlm_wm import Watermark
from dlm_wm.compare.inputs import reference_paragraphs
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.scheme.key import throwaway_secret
from dlm_wm.serving.batch import BatchMarker, Capacity
from dlm_wm.serving.settings import Settings

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"


class Usage(TorchDispatchMode):
    """Counts the tensor operations that are not views, and the most bytes that their results held at once."""

    def __init__(self) -> None:
        super().__init__()
        self.operations = self.peak = 0
        self._alive: dict[int, int] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        self.operations += not func.is_view
        for tensor in tree_leaves(result) if not func.is_view and not func._schema.is_mutable else ():
            if isinstance(tensor, torch.Tensor) and id(storage := tensor.untyped_storage()) not in self._alive:
                self._alive[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self._alive.pop, id(storage))
        self.peak = max(self.peak, sum(self._alive.values()))
        return result


class Batch:
    """Requests whose histories are half prompt and half output, cut from ordinary prose."""

    def __init__(self, settings: Settings, capacity: Capacity, history: int, temperature: float) -> None:
        prose = np.array(settings.fingerprint.vocabulary.encode("\n\n".join(reference_paragraphs())))
        self.marker, device = BatchMarker(settings, capacity), capacity.device
        for slot in range(capacity.requests):
            text = np.resize(np.roll(prose, 37 * slot), history)
            request = self.marker.admit(str(slot), None, text[: history // 2], temperature, slot)
            self.marker.place(request, text[history // 2 :].tolist(), slot)
        self._slots = torch.arange(capacity.requests, device=device)
        self._tokens = torch.from_numpy(np.resize(prose, (capacity.requests, 1))).to(device)

    def step(self, logits: torch.Tensor) -> None:
        self.marker.mark_next(logits, self._slots)
        self.marker.advance(self._slots, self._tokens)


def seconds(work: Callable[[torch.Tensor], Any], logits: torch.Tensor) -> float:
    """Of one call on a copy of the logits: processor time on a CPU, and else the time until the device is done."""
    copy, on_cpu = logits.clone(), logits.device.type == "cpu"
    clock, wait = (time.process_time, lambda: None) if on_cpu else (time.perf_counter, torch.accelerator.synchronize)
    wait()
    start = clock()
    work(copy)
    wait()
    return clock() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="such as cuda, cuda:1 or mps")
    parser.add_argument("--model", default=MODEL, help="whose tokenizer the key is for")
    parser.add_argument("--requests", type=int, default=64)
    parser.add_argument("--histories", type=int, nargs="+", default=[256, 32_000], help="in tokens")
    parser.add_argument("--temperature", type=float, default=0.7)
    parser.add_argument("--compile", action="store_true", help="as DLM_WM_COMPILE=true does")
    parser.add_argument("--steps", type=int, default=100, help="of which the median is taken")
    options = parser.parse_args()

    device = torch.empty(0, device=options.device).device
    if device.type != "cpu" and device.index:
        torch.accelerator.set_device_index(device.index)
    fingerprint = Watermark.create(options.model, secret=throwaway_secret(0)).fingerprint
    settings = Settings(fingerprint, EmbedConfig(), 1, frozenset(), 0, options.compile)
    capacity = Capacity(options.requests, 1, fingerprint.vocabulary.size, device)
    shape, generator = (capacity.requests, capacity.vocabulary), torch.Generator().manual_seed(0)
    logits = (3 * torch.randn(shape, generator=generator)).to(device)
    batches = {history: Batch(settings, capacity, history, options.temperature) for history in options.histories}

    # The turns alternate, so that whatever else loads the machine falls on all alike.
    works = {history: batch.step for history, batch in batches.items()} | {0: lambda rows: rows.softmax(1)}
    turns = [{name: seconds(work, logits) for name, work in works.items()} for _ in range(3 + options.steps)][3:]
    median = {name: statistics.median(turn[name] for turn in turns) for name in works}

    print(f"{capacity.requests} requests, {capacity.vocabulary:,} logits each, on {device}.")
    print(batches[options.histories[0]].marker.memory_summary())
    print("| History | Step, ms | Times the first | Softmaxes | Operations | Peak beyond the logits, MB |")
    print("|---" * 6 + "|")
    for history, batch in batches.items():
        counts = "fused | not counted"
        if not options.compile:
            copy = logits.clone()
            with Usage() as usage:
                batch.step(copy)
            counts = f"{usage.operations} | {usage.peak / 1e6:.1f}"
        taken, first = median[history], median[options.histories[0]]
        print(f"| {history:,} | {1e3 * taken:.2f} | {taken / first:.2f} | {taken / median[0]:.2f} | {counts} |")


if __name__ == "__main__":
    main()
