"""Open questions to a chat model at temperature 0: what the mark costs, and how often it is read back."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.common import Row, written
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say_table
from dlm_wm.compare.statistics import mean, share
from dlm_wm.embed.config import DEFAULT_FLOOR
from dlm_wm.embed.logits import depth_of
from tests.synthetic import CHAT, key

QUESTIONS = Path(__file__).with_name("questions.txt").read_text().splitlines()
REPORTED = 50  # the settings were chosen on the rest
# The key's layout, the answer's length, and the marking.
ARMS = {
    "32 bits": ({}, 300, {}),
    "0 bits": ({"bits": 0}, 128, {}),
    "no floor": ({"colors": 32, "salt_bits": 0}, 200, {"floor": 0, "protect": False}),
}


def summary(name: str, wm: Watermark, rows: list[Row], length: int) -> Row:
    regrets = np.concatenate([row["regrets"] for row in rows])
    read = [wm.verify(row["text"], row["identity"]) for row in rows]
    whole = [flag for flag, row in zip(read, rows, strict=True) if len(row["tokens"]) == length]
    known = [wm.detect(row["text"], identity=row["identity"], spans=False, fpr=0.5).evidence for row in rows]
    return {
        "arm": f"{name}, {length} tokens",
        "read": f"{sum(read)} of {len(read)}",
        "of full length": f"{sum(whole)} of {len(whole)}, {share(whole).show('.0%')}",
        "wrong": sum(bool(set(wm.detect(row["text"]).identities) - {row["identity"]}) for row in rows),
        "evidence (least)": f"{np.mean(known):.0f} ({min(known):.0f})",
        "regret": mean(np.array([np.mean(row["regrets"]) for row in rows])).show(".2f"),
        "below the floor": f"{(regrets > depth_of(DEFAULT_FLOOR)).sum()} of {len(regrets)}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the other questions, and another key")
    parser.add_argument("--count", type=int, default=REPORTED)
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS))
    parser.add_argument("--out", type=Path, default=Path("runs/chat"))
    options = parser.parse_args()
    questions, table = (QUESTIONS[REPORTED:] if options.tuning else QUESTIONS[:REPORTED])[: options.count], []
    for name in options.arms:
        layout, length, marking = ARMS[name]
        wm = key(int(options.tuning), CHAT, **layout)
        path = options.out / f"{name}{', tuning' * options.tuning}.jsonl"
        table.append(summary(name, wm, written(wm, questions, path, 25, length=length, **marking), length))
    say_table("SmolLM2, greedy", table)


if __name__ == "__main__":
    main()
