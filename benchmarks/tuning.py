"""The defaults beside their alternatives, on RoBERTa, and on prompts that no other figure uses."""

import argparse
from pathlib import Path
from typing import Any

from benchmarks.common import texts_of
from dlm_wm.cli.terminal import say_table
from dlm_wm.compare.experiment import UNMARKED, Experiment
from dlm_wm.compare.inputs import openings
from dlm_wm.compare.statistics import Results, mean
from dlm_wm.files.journal import Journal
from tests.synthetic import GPT2, HUMAN, key

FIRST = 100  # article
# For each number of colors, the arms.
ARMS: dict[int, dict[str, dict[str, Any]]] = {
    32: {
        UNMARKED: {"strength": 0},
        "default": {},
        "strength 1.5": {"strength": 1.5},
        "refined": {"policy": "refined"},
        "refined, patience 1": {"policy": "refined", "patience": 1},
        "refined, budget 0": {"policy": "refined", "budget": 0},
        "refined, budget 2": {"policy": "refined", "budget": 2},
    },
    16: {"16 colors": {}},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--news", type=Path, required=True)
    parser.add_argument("--count", type=int, default=12)
    parser.add_argument("--out", type=Path, default=Path("runs/tuning.jsonl"))
    options = parser.parse_args()
    prompts, rows = openings(texts_of(options.news)[FIRST:][: options.count]), []
    with Journal(options.out, {}) as journal:
        for colors, arms in ARMS.items():
            experiment = Experiment(key(colors=colors), prompts, GPT2, HUMAN.split(), batch_size=12)
            rows += experiment.run(arms, journal, lambda *_: None)
    results = Results(rows)
    table = [
        {
            "setting": arm,
            "evidence": mean(results.column(arm, "evidence")).show(".0f"),
            "exact": f"{results.exact(arm).value:.0%}",
            "after deleting 20%": f"{results.exact(arm, 'deletion 0.2').value:.0%}",
            "nats over unmarked": mean(results.costs(arm)).show("+.2f"),
            "forward passes": f"{results.passes(arm).value:.2f}",
        }
        for arm in results.arms[1:]
    ]
    say_table("Tuning", table)


if __name__ == "__main__":
    main()
