"""Open questions to a chat model, greedy and sampled: what the mark costs, and how often it is read back."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import cpu_model
from benchmarks.common import Row, add_device, written
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say_table
from dlm_wm.compare.statistics import mean, share
from dlm_wm.embed.config import DEFAULT_FLOOR
from dlm_wm.embed.logits import depth_of
from tests.synthetic import CHAT, key

QUESTIONS = Path(__file__).with_name("questions.txt").read_text().splitlines()
REPORTED = 50  # the settings were chosen on the rest
# The key's layout, and the settings.
ARMS = {
    "greedy": ({}, {"length": 300, "temperature": 0}),
    "sampled": ({}, {"length": 300, "temperature": 0.7}),
    "free": ({}, {"length": 300, "temperature": 0.7, "pace": 0}),
    "presence": ({"bits": 0}, {"length": 128, "temperature": 0}),
}


def answers(
    arm: str, model: str, out: Path, tuning: bool = False, count: int = REPORTED, device: str = "cpu"
) -> tuple[Watermark, list[Row]]:
    """The key, and an answer to each question. Answers that were written before are read from `out`."""
    layout, settings = ARMS[arm]
    wm = key(int(tuning), model, **layout)
    questions = (QUESTIONS[REPORTED:] if tuning else QUESTIONS[:REPORTED])[:count]
    path = out / f"{Path(model).name}-{arm}{'-tuning' * tuning}.jsonl"
    load = partial(cpu_model.load, model) if device == "cpu" else None
    return wm, written(wm, questions, path, 25, device=device, load=load, **settings)


def summary(name: str, wm: Watermark, rows: list[Row], length: int) -> Row:
    regrets = np.concatenate([row["regrets"] for row in rows])
    read = [wm.verify(row["text"], row["identity"]) for row in rows]
    whole = [flag for flag, row in zip(read, rows, strict=True) if len(row["tokens"]) == length]
    known = [wm.detect(row["text"], identity=row["identity"], spans=False, fpr=0.5).evidence for row in rows]
    own, fair = (np.array([np.mean(row[column]) for row in rows]) for column in ("regrets", "fair_regrets"))
    return {
        "arm": name,
        "read": f"{sum(read)} of {len(read)}",
        "of full length": f"{sum(whole)} of {len(whole)}, {share(whole).show('.0%')}",
        "wrong": sum(bool(set(wm.detect(row["text"]).identities) - {row["identity"]}) for row in rows),
        "evidence (least)": f"{np.mean(known):.0f} ({min(known):.0f})",
        "regret": mean(own).show(".2f"),
        "fair": f"{fair.mean():.2f}",
        "times fair": f"{own.mean() / fair.mean():.2f}" if fair.any() else "",
        "below the floor": "" if fair.any() else f"{(regrets > depth_of(DEFAULT_FLOOR)).sum()} of {len(regrets)}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tuning", action="store_true", help="use the other questions, and another key")
    parser.add_argument("--count", type=int, default=REPORTED)
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS))
    parser.add_argument("--out", type=Path, default=Path("runs/chat"))
    parser.add_argument("--model", default=CHAT)
    add_device(parser)
    options, table = parser.parse_args(), []
    for arm in options.arms:
        wm, rows = answers(arm, options.model, options.out, options.tuning, options.count, options.device)
        table.append(summary(arm, wm, rows, ARMS[arm][1]["length"]))
    say_table(options.model, table)


if __name__ == "__main__":
    main()
