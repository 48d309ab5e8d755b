"""Other watermarks on the model, prompts, seeds and judge of a finished `dlm-wm compare`."""

import argparse
import json
import warnings
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from transformers import LogitsProcessorList

from benchmarks import rivals
from dlm_wm import Watermark, WatermarkWarning
from dlm_wm.cli.terminal import say_table
from dlm_wm.compare import judges
from dlm_wm.compare.experiment import UNMARKED, Row, ladder_of
from dlm_wm.compare.statistics import Results, mean
from dlm_wm.files.journal import Journal
from dlm_wm.generation import loops, writer
from dlm_wm.generation.generator import TextGenerator
from dlm_wm.generation.sampler import Sampled
from dlm_wm.generation.task import GenerationTask, PreparedPrompt
from dlm_wm.inference.shaping import Shaper
from dlm_wm.loading.profiles import Sampling

BATCH = 16


class Baseline(NamedTuple):
    """A rival, the loop that it marks, and its weak, usual and strong settings: biases, or temperatures."""

    make: Callable[..., Any]
    loop: str
    settings: tuple[float, float, float]


BASELINES = {
    "expectation bias, 1/4 green": Baseline(partial(rivals.Expectation, parts=4), "masked", (2, 2.7, 3.5)),
    "expectation bias, 1/16 green": Baseline(partial(rivals.Expectation, parts=16), "masked", (2, 2.7, 3.5)),
    "MPAC": Baseline(rivals.Mpac, "masked", (2, 2.7, 3.5)),
    "Gumbel draws": Baseline(rivals.GumbelDraws, "causal", (0.7, 0.85, 1.0)),
}


@torch.inference_mode()
def drawn(task: GenerationTask, prompts: list[PreparedPrompt], rival: rivals.GumbelDraws) -> Sampled:
    """A causal model's texts, with the rival's draw in the place of the sampler's."""
    network, end_ids, start = task.model.network, task.model.end_ids, max(len(each.ids) for each in prompts)
    ids = torch.tensor([[-1] * (start - len(each.ids)) + each.ids for each in prompts], device=network.device)
    shape = Shaper(task.sampling, task.fingerprint.vocabulary, task.mask_id, end_ids)
    result = Sampled([[] for _ in prompts], np.zeros(len(prompts), int), [[] for _ in prompts])

    def choose(so_far: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        chosen = torch.full_like(scores, -torch.inf)
        for row, own in enumerate(so_far.cpu().numpy()):
            token = end_ids[0]
            if len(result.tokens[row]) == len(own) - start:  # it has not ended
                logits = shape(scores[row][None], own)[0]
                token = rival.draw(result.tokens[row], logits, prompts[row].generator)
                if token not in end_ids:
                    result.tokens[row].append(token)
                    result.regrets[row].append(float(logits.max() - logits[token]))
            chosen[row, token] = 0
        return chosen

    network.generate(
        ids.where(ids >= 0, end_ids[0]),
        attention_mask=(ids >= 0).long(),
        logits_processor=LogitsProcessorList([choose]),
        max_new_tokens=task.sampling.length,
        do_sample=False,
        eos_token_id=list(end_ids),
        pad_token_id=end_ids[0],
    )
    return result


def written(task: GenerationTask, baseline: Baseline, setting: float, ours: list[Row], settings: Row) -> list[Row]:
    """The rival's row for each of our rows."""
    identities = [int(row["identity"] or "0", 16) for row in ours]
    seeds = [settings["seed"] + row["index"] for row in ours]
    prompts = writer.prepare(task, [row["prompt"] for row in ours], [""] * len(ours), identities, seeds)
    if baseline.loop == "causal":
        reader = baseline.make(setting)
        sampled = drawn(task, prompts, reader)
    else:
        reader = baseline.make(setting, task.fingerprint, [0], task.config, task.mask_id, 1)
        sampled = loops.masked(task, prompts, partial(baseline.make, setting))
    vocabulary = task.fingerprint.vocabulary
    texts = map(vocabulary.decode, sampled.tokens)
    return [
        {
            "index": row["index"],
            "text": text,
            "evidence": reader.evidence(vocabulary.encode(text), identity),
            "regret": float(np.mean(regrets)) if regrets else None,
            "log_perplexity": judges.log_perplexity(settings["judge"], row["prompt"], text),
            "distinct_bigrams": judges.distinct_bigrams(text),
        }
        for row, identity, text, regrets in zip(ours, identities, texts, sampled.regrets, strict=True)
    ]


def report(results: Results, names: list[str]) -> None:
    say_table(
        "Weak, usual and strong",
        [
            {
                "arm": arm,
                "evidence": mean(results.column(arm, "evidence")).show(".1f"),
                "regret": mean(results.column(arm, "regret")).show(".2f"),
                "log-perplexity over unmarked": mean(results.costs(arm)).show("+.2f"),
                "distinct bigrams": f"{np.nanmean(results.column(arm, 'distinct_bigrams')):.2f}",
            }
            for arm in (UNMARKED, *(arm for name in ("none", *names) for arm in ladder_of(name)))
            if arm in results.arms
        ],
    )
    for measure, title in {"regret": "regret", "log_perplexity": "perplexity"}.items():
        say_table(
            f"Our evidence over theirs, at equal {title}",
            [
                {"policy": policy} | {name: results.ratio(policy, name, measure).show(".2f") for name in names}
                for policy in results.policies
            ],
        )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", type=Path, required=True, help="the --out of a comparison that has the policy none")
    parser.add_argument("--only", nargs="+", choices=BASELINES, help="by default all that fit the model's loop")
    parser.add_argument("--settings", "--deltas", type=float, nargs=3, help="three biases, or three temperatures")
    parser.add_argument("--device", help="cpu, cuda, ... The default is cuda if there is one.")
    options = parser.parse_args(arguments)
    if not (options.run / "rows.jsonl").is_file():
        parser.error(f"{options.run} holds no comparison. Run dlm-wm compare --out {options.run} first.")
    settings = json.loads((options.run / "rows.jsonl.settings").read_text())
    rows = sorted(map(json.loads, (options.run / "rows.jsonl").read_text().splitlines()), key=lambda row: row["index"])
    ours, wm = Results(rows).of("none"), Watermark.create(settings["model"])
    fitting = [name for name, baseline in BASELINES.items() if baseline.loop == wm.profile.loop]
    if not ours or not fitting or set(names := options.only or fitting) - set(fitting):
        parser.error(f"The comparison needs the policy none, and this model's rivals are: {fitting}.")

    warnings.simplefilter("ignore", WatermarkWarning)  # our own mark is off
    sampling = {field.name: settings[field.name] for field in fields(Sampling)}
    loading = {"device": options.device, "dtype": settings["dtype"]}
    task = TextGenerator(wm.fingerprint).task("none", strength=0, **loading, **sampling)
    with Journal(options.run / "rivals.jsonl", {}) as journal:
        done = {(row["rival"], row["setting"], row["index"]): row for row in journal}
        for name in names:
            for arm, setting in zip(ladder_of(name), options.settings or BASELINES[name].settings, strict=True):
                missing = [row for row in ours if (name, setting, row["index"]) not in done]
                for start in range(0, len(missing), BATCH):
                    new = written(task, BASELINES[name], setting, missing[start : start + BATCH], settings)
                    journal.append(new := [row | {"rival": name, "setting": setting} for row in new])
                    done |= {(name, setting, row["index"]): row for row in new}
                rows += [done[name, setting, row["index"]] | {"arm": arm} for row in ours]
    report(Results(rows), names)


if __name__ == "__main__":
    main()
