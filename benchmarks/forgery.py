"""A forger with no key counts the pairs in a victim's texts, and writes with them. How often is the victim named?"""

import argparse
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import torch

from benchmarks import data
from benchmarks.common import written
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.compare.judges import load_judge
from dlm_wm.compare.statistics import share
from dlm_wm.scheme.identity import to_fragments
from tests.detect.drawn import drawn_texts
from tests.detect.passages import format_1_key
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


def victims_texts(wm: Watermark, synthetic: bool, prompts: list[str], out: Path) -> list[list[int]]:
    if synthetic:
        rng = np.random.default_rng(0)
        salts = rng.integers(1 << wm.key.layout.salt_bits, size=len(prompts)).tolist()
        payloads = to_fragments(wm.key, [wm.identity_of(VICTIM)], salts)
        return [each.ids.tolist() for each in drawn_texts(wm, payloads, LENGTH, rng, {4: 0.5, 14: 0.5})]
    path = out / f"format-{wm.key.version}.jsonl"
    return [row["tokens"] for row in written(wm, prompts, path, 50, VICTIM, length=LENGTH)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data.add_options(parser, "news")
    parser.add_argument("--formats", type=int, nargs="+", choices=(1, 2, 3), default=[3])
    parser.add_argument("--synthetic", action="store_true", help="strongly marked random words, for format 3: no model")
    parser.add_argument("--steered", type=int, default=100, help="attempts with a model, for each cell")
    parser.add_argument("--walks", type=int, default=1000, help="attempts with none")
    parser.add_argument("--out", type=Path, default=Path("runs/forgery"))
    options = parser.parse_args()
    if options.synthetic and options.formats != [3]:
        parser.error("--synthetic is for format 3 alone")
    prompts = data.openings(options.news)
    rng, table = np.random.default_rng(0), []
    for version in options.formats:
        wm = format_1_key(model=MODEL, colors=None) if version == 1 else key(model=MODEL, key_format=version)
        texts = victims_texts(wm, options.synthetic, prompts, options.out)
        say(f"Format {version}, the victim's own texts: {outcome(wm, texts)}")
        for seen in 1, 20, 200:
            # Every attempt has its own draw of the victim's texts.
            known = [
                successors(texts[index] for index in rng.choice(len(texts), seen, replace=False))
                for _ in range(options.steered)
            ]
            walks = [walk(known[attempt % len(known)], FORGED, rng) for attempt in range(options.walks)]
            table.append({"format": version, "texts seen": seen, "a walk": outcome(wm, walks), "distilgpt2": "–"})
            if seen > 1 and not options.synthetic:
                table[-1]["distilgpt2"] = outcome(wm, steered(known, prompts[: len(known)]))
    say_table("Forgeries that name the victim", table)


if __name__ == "__main__":
    main()
