"""The cost of a blind detection with the span search, beside tokenizing the same text."""

import argparse
import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import data
from benchmarks.common import seconds
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say, say_table
from tests.detect.passages import format_1_key
from tests.synthetic import CHAT, key, marked_text

COMMAND = [sys.executable, "-m", "dlm_wm"]
PEAK_MEMORY = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], capture_output=True); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024)"
)


def ratios(wm: Watermark, corpus: str) -> dict[str, str]:
    vocabulary, row = wm.fingerprint.vocabulary, {}
    ids = vocabulary.encode(corpus)
    texts = {f"{size:,}": vocabulary.decode(ids[:size]) for size in (256, 1000, 10_000, 100_000)}
    texts["1,000 marked"] = marked_text(wm, 1, 1000)
    texts["10,000 with a passage"] = vocabulary.decode(ids[:5000]) + marked_text(wm, 1, 300, 0.5)
    texts["10,000 with a passage"] += vocabulary.decode(ids[5000:9700])
    for name, text in texts.items():
        repeats = 31 if len(text) < 10_000 else 7 if len(text) < 100_000 else 3
        ours, yardstick = seconds(partial(wm.detect, text), partial(vocabulary.encode, text), repeats=repeats)
        row[name] = f"{ours / yardstick:.1f} ({ours * 1e3:.1f} ms)"
    return row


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
    news = data.news(parser.parse_args().news)
    keys = {
        "SmolLM2's default": key(0, CHAT),
        "RoBERTa's default": key(colors=None),
        "RoBERTa, format 1": format_1_key(),
    }
    table = [{"key": name} | ratios(wm, "\n\n".join(news)) for name, wm in keys.items()]
    say_table("Times the tokenizing, by the text's length in tokens", table)
    with tempfile.TemporaryDirectory() as name:
        command_line(Path(name), news)
