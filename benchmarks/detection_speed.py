"""The cost of a blind detection with the span search, beside tokenizing the same text."""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.common import seconds
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say, say_table
from tests.synthetic import CHAT, key, marked_text

COMMAND = [sys.executable, "-m", "dlm_wm"]
PEAK_MEMORY = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], capture_output=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024)"
)


def ratios(wm: Watermark, corpus: str) -> dict[str, str]:
    vocabulary, row = wm.fingerprint.vocabulary, {}
    ids = vocabulary.encode(corpus)
    counts, detect = {256: 40, 1000: 10, 10_000: 2, 50_000: 1}, wm.detector()
    texts = {f"{size:,}": [vocabulary.decode(ids[i * size :][:size]) for i in range(n)] for size, n in counts.items()}
    texts["1,000 marked"] = [marked_text(wm, seed, 1000, seed=seed) for seed in range(3)]
    for text in texts["50,000"] + texts["1,000 marked"]:
        detect(text)  # as in a scan, the key has met most tokens before
    for name, some in texts.items():
        # They take turns, so that a slow spell falls on both alike.
        ours, yardstick = np.sum(
            [[_core_seconds(each, text) for each in (detect, vocabulary.encode)] for text in some], axis=0
        )
        row[name] = f"{ours / yardstick:.1f} ({ours / len(some) * 1e3:.1f} ms)"
    return row


def _core_seconds(function: Callable[[str], object], text: str) -> float:
    start = time.process_time()
    function(text)
    return time.process_time() - start


def command_line(folder: Path, articles: list[str]) -> None:
    key().save(folder / "key.json")
    (folder / "text.txt").write_text(marked_text(key(), 1, 256))
    cold = [*COMMAND, "detect", "--key", folder / "key.json", folder / "text.txt"]
    (took,) = seconds(lambda: subprocess.check_output(cold), repeats=3)
    say(f"256 marked tokens from a cold command line: {took:.2f} s")
    for copies in (1, 4):
        path = folder / f"corpus{copies}.jsonl"
        path.write_text("".join(json.dumps({"text": article}) + "\n" for article in articles) * copies)
        scan = [
            *COMMAND,
            "scan",
            "--workers",
            "1",
            "--key",
            folder / "key.json",
            "--out",
            path.with_suffix(".rows"),
            path,
        ]
        megabytes = int(subprocess.check_output([sys.executable, "-c", PEAK_MEMORY, *scan]))
        say(f"scan of {len(articles) * copies:,} articles: at most {megabytes} MB in any process")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    data.add_options(parser, "news")
    parser.add_argument("--command-line", action="store_true", help="also time a cold start, and weigh a scan")
    options = parser.parse_args()
    news = data.news(options.news)
    keys = {
        "SmolLM2's default": key(0, CHAT),
        "SmolLM2, 128 bits": key(0, CHAT, bits=128),
        "SmolLM2, format 2": key(0, CHAT, key_format=2),
    }
    table = [{"key": name} | ratios(wm, "\n\n".join(news)) for name, wm in keys.items()]
    say_table("Times the tokenizing, by the text's length in tokens", table)
    if options.command_line:
        with tempfile.TemporaryDirectory() as name:
            command_line(Path(name), news)
