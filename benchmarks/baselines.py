"""Other watermarks on the prompts, seeds, sampler and judge of a finished `dlm-wm compare` on RoBERTa."""

import argparse
import json
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import rivals
from benchmarks.common import Row
from dlm_wm.cli.terminal import say_table
from dlm_wm.compare import judges
from dlm_wm.compare.experiment import ladder_of
from dlm_wm.compare.statistics import Results, mean
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.files.journal import Journal
from dlm_wm.generation import loops, writer
from dlm_wm.loading.networks import Model, load_network, load_tokenizer
from dlm_wm.loading.profiles import Sampling
from tests.synthetic import MASK, ROBERTA, key

BATCH = 16
RIVALS = {
    "expectation bias, 1/4 green": partial(rivals.Expectation, parts=4),
    "expectation bias, 1/16 green": partial(rivals.Expectation, parts=16),
    "MPAC": rivals.Mpac,
}


def written(rival: Any, ours: list[Row], settings: Row) -> list[Row]:
    wm = key()
    model = Model(load_network(ROBERTA, wm.profile), load_tokenizer(ROBERTA, wm.profile), wm.profile)
    sampling = Sampling(**{field.name: settings[field.name] for field in fields(Sampling)})
    job = loops.Job(model, wm.fingerprint, EmbedConfig(strength=1), sampling, MASK, lambda _: None)
    prompts, identities = [row["prompt"] for row in ours], [int(row["identity"], 16) for row in ours]
    seeds = [settings["seed"] + row["index"] for row in ours]
    batch = writer.prepare(job, prompts, [""] * len(ours), identities, seeds)
    reader, vocabulary = rival(wm.fingerprint, [0], job.marking, MASK, 1), wm.fingerprint.vocabulary
    texts = map(vocabulary.decode, loops.masked(job, batch, rival).tokens)
    return [
        {
            "index": row["index"],
            "text": text,
            "evidence": reader.evidence(vocabulary.encode(text), identity),
            "log_perplexity": judges.log_perplexity(settings["judge"], row["prompt"], text),
            "distinct_bigrams": judges.distinct_bigrams(text),
        }
        for row, identity, text in zip(ours, identities, texts, strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", type=Path, required=True, help="the --out of a comparison with its ladder")
    parser.add_argument("--only", nargs="+", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--deltas", type=float, nargs=3, default=[2, 2.7, 3.5], help="for each pair, around our cost")
    options = parser.parse_args()
    settings = json.loads((options.run / "rows.jsonl.settings").read_text())
    rows = sorted(map(json.loads, (options.run / "rows.jsonl").read_text().splitlines()), key=lambda row: row["index"])
    ours = Results(rows).of("none")

    with Journal(options.run / "baselines.jsonl", {}) as journal:
        done = {(row["rival"], row["delta"], row["index"]): row for row in journal}
        for name in options.only:
            for arm, delta in zip(ladder_of(name), options.deltas, strict=True):
                missing = [row for row in ours if (name, delta, row["index"]) not in done]
                for start in range(0, len(missing), BATCH):
                    new = written(partial(RIVALS[name], delta), missing[start : start + BATCH], settings)
                    journal.append(new := [row | {"rival": name, "delta": delta} for row in new])
                    done |= {(name, delta, row["index"]): row for row in new}
                rows += [done[name, delta, row["index"]] | {"arm": arm} for row in ours]

    results = Results(rows)
    say_table(
        "Weak, usual and strong",
        [
            {
                "arm": arm,
                "evidence": mean(results.column(arm, "evidence")).show(".1f"),
                "nats over unmarked": mean(results.costs(arm)).show("+.2f"),
                "distinct bigrams": f"{results.column(arm, 'distinct_bigrams').mean():.2f}",
            }
            for name in ("none", *options.only)
            for arm in ladder_of(name)
        ],
    )
    say_table(
        "Our evidence over theirs, at equal cost",
        [
            {"policy": policy} | {name: results.ratio(policy, name).show(".2f") for name in options.only}
            for policy in results.policies
        ],
    )


if __name__ == "__main__":
    main()
