"""A forger with no key counts the pairs in a victim's texts, and writes with them. How often is the victim named?"""

import argparse
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from benchmarks import data
from benchmarks.common import written
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.compare.inputs import OPENING_WORDS
from dlm_wm.compare.judges import load_judge
from dlm_wm.compare.statistics import share
from tests.forger import successors, walk
from tests.synthetic import key

MODEL, VICTIM = "distilbert/distilgpt2", "the victim"
LENGTH, FORGED = 128, 200  # tokens in each of the victim's texts, and in a forgery
PULL = 8.0  # nats toward a pair of the victim's


@torch.inference_mode()
def steered(known: list[defaultdict[int, Counter[int]]], prompts: list[str]) -> list[list[int]]:
    """The model goes on from each prompt, pulled toward the pairs that it has not used yet, by their counts."""
    network, tokenizer = load_judge(MODEL)
    used = [set[tuple[int, int]]() for _ in known]

    def pull(ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        for (before, last), row, counts, own in zip(ids[:, -2:].tolist(), scores, known, used, strict=True):
            own.add((before, last))
            fresh = {token: count for token, count in counts[last].items() if (last, token) not in own}
            row[list(fresh)] += PULL + torch.tensor(list(fresh.values())).log()
        return scores

    ids = torch.tensor([tokenizer.encode(prompt)[:4] for prompt in prompts])
    options = {"min_new_tokens": FORGED, "max_new_tokens": FORGED, "pad_token_id": tokenizer.eos_token_id}
    torch.manual_seed(0)
    ids = network.generate(ids, attention_mask=ids >= 0, logits_processor=[pull], do_sample=True, **options)
    return ids[:, -FORGED:].tolist()


def outcome(wm: Watermark, forgeries: list[list[int]]) -> str:
    found = [wm.detect(wm.fingerprint.vocabulary.decode(ids)) for ids in forgeries]
    named = [wm.identity_of(VICTIM) in each.identities for each in found]
    return f"{sum(named)} of {len(named)}, {share(named).show('.1%')}; {sum(map(bool, found))} found marked"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data.add_options(parser, "news")
    parser.add_argument("--steered", type=int, default=100, help="attempts with a model, for each cell")
    parser.add_argument("--walks", type=int, default=1000, help="attempts with none")
    parser.add_argument("--out", type=Path, default=Path("runs/forgery"))
    options = parser.parse_args()
    prompts = [" ".join(article.split()[:OPENING_WORDS]) for article in data.news(options.news)]
    rng, table = np.random.default_rng(0), []
    for wm in Watermark(replace(key(model=MODEL, salt_bits=0).key, version=1)), key(model=MODEL):
        rows = written(wm, prompts, options.out / f"format-{wm.key.version}.jsonl", 50, VICTIM, length=LENGTH)
        say(f"Format {wm.key.version}: {sum(row['verified'] for row in rows)} of {len(rows)} texts name the victim.")
        for seen in 1, 20, 200:
            # Every attempt has its own draw of the victim's texts.
            known = [
                successors(rows[index]["tokens"] for index in rng.choice(len(rows), seen, replace=False))
                for _ in range(options.steered)
            ]
            walks = [walk(known[attempt % len(known)], FORGED, rng) for attempt in range(options.walks)]
            table.append({"format": wm.key.version, "texts seen": seen, "a walk": outcome(wm, walks)})
            table[-1]["distilgpt2"] = outcome(wm, steered(known, prompts[: len(known)])) if seen > 1 else "–"
    say_table("Forgeries that name the victim", table)


if __name__ == "__main__":
    main()
