"""Requests a second and memory of `dlm-wm serve` under 16 clients, beside direct calls. It takes two minutes."""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import numpy as np

from dlm_wm.cli.terminal import say, say_table
from dlm_wm.scanning.processes import cores
from tests.service.running import Service, running, session
from tests.synthetic import HUMAN, key, marked_text

CLIENTS = 16
Case = tuple[str, bool]  # a text, and whether it is marked


def cases(words: int) -> Callable[[], Case]:
    """Marked and human texts in turn. Each has a number of its own, so that whatever kept texts would grow."""
    human, numbers = HUMAN.split(), count()
    marked = [marked_text(key(), identity, words, rate=0.6, seed=identity) for identity in range(32)]

    def following() -> Case:
        number = next(numbers)
        start = number % (len(human) - words)
        text = marked[number // 2 % 32] if number % 2 else " ".join(human[start : start + words])
        return f"{number} {text}", bool(number % 2)

    return following


def until(seconds: float) -> Iterator[float]:
    deadline = time.perf_counter() + seconds
    while (now := time.perf_counter()) < deadline:
        yield now


def client(service: Service, following: Callable[[], Case], seconds: float, upload: bool = False) -> list[float]:
    """The seconds that each request took. Every answer is checked."""
    waits = []
    with session() as connection:
        for start in until(seconds):
            text, marked = following()
            body = {"files": {"file": ("text.txt", text)}} if upload else {"json": {"text": text}}
            response = connection.post(service.url + "/v1/detect", **body)
            waits.append(time.perf_counter() - start)
            assert response.json().get("watermarked") is marked, response.text
    return waits


def usage(service: Service) -> tuple[float, float]:
    """CPU seconds and resident megabytes, summed over the service's processes."""
    processes = [service.process, *service.workers]
    return sum(sum(each.cpu_times()[:2]) for each in processes), sum(each.memory_info().rss for each in processes) / 1e6


def load(service: Service, following: Callable[[], Case], seconds: float, upload: bool) -> dict[str, str]:
    detect, began, cpu = key().detector(), time.perf_counter(), time.process_time()
    calls = len([detect(following()[0]) for _ in until(seconds / 4)])
    direct, direct_cpu = calls / (time.perf_counter() - began), (time.process_time() - cpu) / calls

    began, (before, _) = time.perf_counter(), usage(service)
    with ThreadPoolExecutor(CLIENTS) as threads:
        waits = np.concatenate(list(threads.map(lambda _: client(service, following, seconds, upload), range(CLIENTS))))
    rate, (after, megabytes) = len(waits) / (time.perf_counter() - began), usage(service)
    return {
        "sent as": "file" if upload else "JSON",
        "requests": f"{len(waits):,}",
        "a second": f"{rate:.0f}",
        "direct calls a second": f"{direct:.0f}",
        "ratio": f"{rate / direct:.2f}",
        "CPU ms, served / direct": f"{(after - before) / len(waits) * 1e3:.1f} / {direct_cpu * 1e3:.1f}",
        "wait ms": percentiles(waits),
        "MB": f"{megabytes:.0f}",
    }


def beside_slow_documents(service: Service, following: Callable[[], Case], seconds: float) -> None:
    long = " ".join(np.random.default_rng(0).choice(HUMAN.split(), 100_000))[:400_000]
    alone = client(service, following, seconds / 4)
    with ThreadPoolExecutor() as threads:
        slow = [threads.submit(client, service, lambda: (long, False), seconds, True) for _ in range(4)]
        beside = client(service, following, seconds)
    say(f"A short text alone, ms: {percentiles(alone)}")
    say(f"Beside four clients that upload {len(long):,} characters each, ms: {percentiles(beside)}")
    say(f"Those uploads, ms: {percentiles(np.concatenate([each.result() for each in slow]))}")
    say(f"Memory afterwards: {usage(service)[1]:.0f} MB")


def percentiles(waits: list[float] | np.ndarray) -> str:
    return "median {:.0f}, p99 {:.0f}".format(*np.percentile(waits, [50, 99]) * 1e3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--words", type=int, default=256, help="in each text")
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--seconds", type=float, default=8, help="of load in each round")
    options = parser.parse_args()
    texts = cases(options.words)
    for _ in range(4):
        key().detect(texts()[0])
    with tempfile.TemporaryDirectory() as folder, running(key(), Path(folder), "--rate", "1000000/minute") as served:
        say(
            f"{len(served.workers)} workers on {cores()} cores, shared with the clients: {usage(served)[1]:.0f} MB idle"
        )
        rows = [load(served, texts, options.seconds, upload=bool(turn % 2)) for turn in range(options.rounds)]
        say_table(f"{CLIENTS} clients, {options.words} words a text; the direct calls are from one thread", rows)
        beside_slow_documents(served, texts, options.seconds)
