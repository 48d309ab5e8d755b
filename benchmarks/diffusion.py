"""RoBERTa under the diffusion loop, greedy and sampled: how often the identity is read back, and at what cost."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import cached_roberta, data
from benchmarks.common import Row, add_device, written
from dlm_wm.cli.terminal import say_table
from dlm_wm.compare import judges
from dlm_wm.compare.edits import Editor
from dlm_wm.compare.statistics import mean, share
from tests.synthetic import GPT2, HUMAN, ROBERTA, key

DRAWS = 5  # of each random edit, for each text
EDITS = {"deletion": 0.2, "substitution": 0.1, "insertion": 0.2, "truncation": 0.5}
ARMS = {
    "greedy": {"temperature": 0},
    "sampled": {"temperature": 1},
    "robust": {"temperature": 1, "pace": 1.5},
    "unprotected": {"temperature": 0, "protect": False},
    "free": {"temperature": 1, "pace": 0},
}
TUNING = 100  # the settings were chosen on articles from this one on


def openings(news: Path | None, tuning: bool, count: int) -> list[str]:
    return data.openings(news)[TUNING * tuning :][:count]


def texts(prompts: list[str], out: Path, device: str = "cpu", cache: bool = False, **settings: float) -> list[Row]:
    """Texts that were written before are read from `out`."""
    name = "-".join(f"{setting}-{value:g}" for setting, value in settings.items()) + "-cached" * cache
    load = partial(cached_roberta.load, ROBERTA, cache) if device == "cpu" else None
    return written(key(colors=None), prompts, out / f"{name}.jsonl", 8, device=device, load=load, **settings)


def measures(marked: list[Row], plain: list[Row] | None) -> Row:
    wm, editor = key(colors=None), Editor(HUMAN.split(), judges.alternatives, np.random.default_rng(0))
    wrong = 0

    def named(row: Row, text: str) -> bool:
        nonlocal wrong
        found = wm.detect(text)
        wrong += bool(set(found.identities) - {row["identity"]})
        return found.identity == row["identity"]

    def quality(rows: list[Row]) -> np.ndarray:
        return np.array([judges.log_perplexity(GPT2, row["prompt"], row["text"]) for row in rows])

    def bigrams(rows: list[Row]) -> str:
        return f"{np.mean([judges.distinct_bigrams(row['text']) for row in rows]):.2f}"

    found = {"exact identity": share([named(row, row["text"]) for row in marked]).show(".0%")}
    for edit, rate in EDITS.items():
        each = [
            [named(row, " ".join(getattr(editor, edit)(row["text"].split(), rate))) for _ in range(DRAWS)]
            for row in marked
        ]
        found[f"after {edit} of {rate:.0%}"] = mean(np.mean(each, axis=1)).within(0, 1).show(".0%")
    known = [wm.detect(row["text"], identity=row["identity"], spans=False, fpr=0.5) for row in marked]
    regret, fair = (np.mean([np.mean(row[column]) for row in marked]) for column in ("regrets", "fair_regrets"))
    found |= {
        "wrong identities": str(wrong),
        "evidence": mean(np.array([each.evidence for each in known])).show(".0f"),
        "regret, and a fair draw's": f"{regret:.2f}, {fair:.2f}",
        "distinct bigrams": bigrams(marked),
    }
    if plain is None:
        return found
    unmarked = quality(plain)
    return found | {
        "nats over unmarked": f"{mean(quality(marked) - unmarked).show('+.2f')} over {unmarked.mean():.2f}",
        "distinct bigrams, unmarked": bigrams(plain),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data.add_options(parser, "news")
    parser.add_argument("--count", type=int, default=48)
    parser.add_argument("--tuning", action="store_true", help="use other articles")
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS))
    parser.add_argument("--no-unmarked", action="store_true", help="write no unmarked texts, and so judge no quality")
    parser.add_argument("--cache", action="store_true", help="approximate RoBERTa with a key-value cache, on a CPU")
    parser.add_argument("--out", type=Path, default=Path("runs/diffusion"))
    add_device(parser)
    options, columns = parser.parse_args(), {}
    if options.cache and options.device != "cpu":
        parser.error("--cache is for a CPU alone")
    prompts = openings(options.news, options.tuning, options.count)
    write = partial(texts, prompts, options.out, options.device, options.cache)
    for arm in options.arms:
        marked = write(**ARMS[arm])
        unmarked = {"temperature": ARMS[arm]["temperature"], "strength": 0}
        plain = None if options.no_unmarked else write(**unmarked)
        columns[arm] = measures(marked, plain)
    names = next(iter(columns.values()))
    say_table("RoBERTa", [{"": name} | {title: each[name] for title, each in columns.items()} for name in names])


if __name__ == "__main__":
    main()
