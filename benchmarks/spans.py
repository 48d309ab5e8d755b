"""Marked passages of 150 tokens from RoBERTa, alone and in twos, inside 5,000 human words."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.common import texts_of
from dlm_wm.cli.terminal import say
from dlm_wm.compare.inputs import openings
from dlm_wm.files.journal import Journal
from tests.synthetic import key, overlap

TOKENS, WORDS = 150, 5000


def passages(prompts: list[str], out: Path) -> list[tuple[int, str]]:
    """An identity and a text for each prompt."""
    with Journal(out, {"tokens": TOKENS}) as journal:
        done = len(list(journal))
        if missing := prompts[done:]:
            identities = [key().identity_of(prompt) for prompt in missing]
            for result in key().stream(missing, identities, length=TOKENS, seed=done, batch_size=10):
                journal.append([{"identity": result.identity, "text": result.text.strip()}])
        return [(row["identity"], row["text"]) for row in journal][: len(prompts)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--news", type=Path, required=True)
    parser.add_argument("--trials", type=int, default=200)
    parser.add_argument("--count", type=int, default=40, help="passages, one for each of the last articles")
    parser.add_argument("--out", type=Path, default=Path("runs/passages.jsonl"))
    options = parser.parse_args()
    articles = texts_of(options.news)
    marked, human = passages(openings(articles[::-1][: options.count]), options.out), " ".join(articles).split()
    rng = np.random.default_rng(0)
    for count, place, gap in (
        (1, "in mid-sentence", ""),
        (1, "as a paragraph", "\n\n"),
        (2, "as paragraphs", "\n\n"),
    ):
        named, close, wrong = [], [], 0
        for trial in range(options.trials):
            truth = dict(marked[(trial + each) % len(marked)] for each in range(count))
            words = human[rng.integers(len(human) - WORDS) :][:WORDS]
            for part in truth.values():
                words.insert(rng.integers(WORDS), gap + part + gap)
            text = " ".join(words)
            spans = {span.identity: span for span in key().detect(text).spans}
            named.append(truth.keys() <= spans.keys())
            close.append(named[-1] and all(overlap(spans[who], text, part) >= 0.8 for who, part in truth.items()))
            wrong += bool(spans.keys() - truth.keys() - {None})
        say(f"{count} {place}: named {np.mean(named):.1%}, with overlap 0.8 {np.mean(close):.1%}, wrong {wrong}")


if __name__ == "__main__":
    main()
