"""Other watermarks on the prompts, seeds and judge of a finished `dlm-wm compare` on RoBERTa, and on GPT-2."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import WatermarkDetector, WatermarkingConfig

from benchmarks import rivals
from benchmarks.common import rows_of
from dlm_wm.cli.terminal import say_table
from dlm_wm.compare import judges
from dlm_wm.compare.statistics import mean
from dlm_wm.detect.significance import evidence
from dlm_wm.embed.marking import Marking
from dlm_wm.files.journal import Journal
from dlm_wm.generation import loops, writer
from dlm_wm.generation.loading import Model, load_network, load_tokenizer
from tests.synthetic import GPT2, MASK, ROBERTA, key

Row = dict[str, Any]
# Two settings of a rival bracket the quality cost of our default, so that it can be read off at equal cost.
RIVALS: dict[str, tuple[Any, tuple[float, ...]]] = {
    "expectation bias": (rivals.Expectation, (4, 8)),
    "MPAC": (rivals.Mpac, (3, 5)),
}


def scored(prompt: str, text: str, bits: float, exact: bool | None) -> Row:
    quality = {"log_perplexity": judges.log_perplexity(GPT2, prompt, text)}
    return quality | {"distinct_bigrams": judges.distinct_bigrams(text), "text": text, "evidence": bits, "exact": exact}


def read_ours(model: str, text: str, identity: int) -> tuple[float, bool]:
    wm = key(model=model)
    return wm.detect(text, identity=identity, spans=False, fpr=0.5).evidence, wm.verify(text, identity)


def on_roberta(rival: Any, delta: float, ours: list[Row]) -> list[Row]:
    wm = key()
    model = Model(load_network(ROBERTA, wm.profile), load_tokenizer(ROBERTA, wm.profile), wm.profile)
    job = loops.Job(model, wm.fingerprint, Marking(strength=1), wm.profile.sampling, MASK, lambda _: None)
    prompts, identities = [row["prompt"] for row in ours], [int(row["identity"], 16) for row in ours]
    batch = writer.prepare(job, prompts, [""] * len(ours), identities, [row["index"] for row in ours])
    vocabulary, rows = wm.fingerprint.vocabulary, []
    for row, tokens in zip(batch, loops.masked(job, batch, partial(rival, delta)).tokens, strict=True):
        text = vocabulary.decode(tokens)
        own = hasattr(rival, "read")
        reading = rival.read(vocabulary.encode(text), row.identity) if own else read_ours(ROBERTA, text, row.identity)
        rows.append(scored(str(row.prompt), text, *reading))
    return rows


def on_gpt2(ours: list[Row], delta: float | None = None, **marking: float) -> list[Row]:
    """transformers' own watermark if `delta` is given, else ours."""
    network, tokenizer = judges.load_judge(GPT2)
    tokenizer.pad_token, tokenizer.padding_side = tokenizer.eos_token, "left"
    prompts, identities = [row["prompt"] for row in ours], [int(row["identity"], 16) for row in ours]
    config = WatermarkingConfig(greenlist_ratio=0.25, bias=delta) if delta else None
    model = network if config else key(model=GPT2).wrap(network, identities, **marking)
    options = {"min_new_tokens": 128, "max_new_tokens": 128, "top_k": 50, "pad_token_id": tokenizer.eos_token_id}
    torch.manual_seed(0)
    batch = tokenizer(prompts, return_tensors="pt", padding=True)
    texts = tokenizer.batch_decode(
        model.generate(**batch, do_sample=True, watermarking_config=config, **options)[:, -128:]
    )

    def read(text: str, identity: int) -> tuple[float, bool | None]:
        if config is None:
            return read_ours(GPT2, text, identity)
        detector = WatermarkDetector(network.config, "cpu", config, ignore_repeated_ngrams=True)
        found = detector(tokenizer(text, return_tensors="pt").input_ids, return_dict=True)
        return evidence(int(found.num_green_tokens[0]), int(found.num_tokens_scored[0]), 1 / 4), None

    return [scored(p, text, *read(text, who)) for p, text, who in zip(prompts, texts, identities, strict=True)]


def summary(name: str, rows: list[Row], unmarked: list[Row]) -> Row:
    def column(field: str, rows: list[Row] = rows) -> np.ndarray:
        return np.array([row[field] for row in rows], float)

    return {
        "watermark": name,
        "evidence": mean(column("evidence")).show(".0f"),
        "exact": "–" if rows[0]["exact"] is None else f"{column('exact').mean():.0%}",
        "nats over unmarked": mean(column("log_perplexity") - column("log_perplexity", unmarked)).show("+.2f"),
        "distinct bigrams": f"{column('distinct_bigrams').mean():.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", type=Path, required=True, help="the --out of a comparison with the default settings")
    parser.add_argument("--count", type=int, default=12)
    parser.add_argument("--only", nargs="+", choices=["GPT-2", *RIVALS], default=["GPT-2", *RIVALS])
    options = parser.parse_args()
    ours, unmarked = (rows_of(options.run, arm)[: options.count] for arm in ("none", "unmarked"))
    ours = [row | {"exact": row["outcome"] == "exact"} for row in ours]

    with Journal(options.run / f"baselines-{options.count}.jsonl", {}) as journal:
        done = {row["name"]: row["rows"] for row in journal}

        def saved(name: str, run: Callable[[], list[Row]]) -> tuple[str, list[Row]]:
            if name not in done:
                done[name] = run()
                journal.append([{"name": name, "rows": done[name]}])
            return name, done[name]

        if "GPT-2" in options.only:
            _, plain = saved("GPT-2 unmarked", partial(on_gpt2, ours, strength=0))
            arms = [
                saved("dlm-wm, default", partial(on_gpt2, ours)),
                saved("dlm-wm, strength 2", partial(on_gpt2, ours, strength=2)),
            ]
            arms += [saved(f"transformers, δ = {delta}", partial(on_gpt2, ours, delta)) for delta in (2, 4)]
            say_table("GPT-2", [summary(*arm, plain) for arm in arms])
        arms = [("dlm-wm, default", ours)]
        for name, (rival, deltas) in RIVALS.items():
            if name in options.only:
                arms += [saved(f"{name}, δ = {delta}", partial(on_roberta, rival, delta, ours)) for delta in deltas]
        say_table("RoBERTa", [summary(*arm, unmarked) for arm in arms])


if __name__ == "__main__":
    main()
