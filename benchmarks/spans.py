"""Marked passages from a run of `dlm-wm compare`, alone and in twos, inside 5,000 human words."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.common import rows_of, texts_of
from dlm_wm.cli.terminal import say
from tests.synthetic import key, overlap

WORDS = 5000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", type=Path, required=True, help="the --out of a comparison with the default key")
    parser.add_argument("--news", type=Path, required=True)
    parser.add_argument("--trials", type=int, default=200)
    options = parser.parse_args()
    rows, human = rows_of(options.run, "none"), " ".join(texts_of(options.news)).split()
    rng = np.random.default_rng(0)
    for passages, place, gap in (
        (1, "in mid-sentence", ""),
        (1, "as a paragraph", "\n\n"),
        (2, "as paragraphs", "\n\n"),
    ):
        named, close, wrong = [], [], 0
        for trial in range(options.trials):
            chosen = [rows[(trial + 7 * each) % len(rows)] for each in range(passages)]
            words = human[rng.integers(len(human) - WORDS) :][:WORDS]
            for row in chosen:
                words.insert(rng.integers(WORDS), gap + row["text"].strip() + gap)
            text = " ".join(words)
            spans = {span.identity: span for span in key().detect(text).spans}
            truth = {int(row["identity"], 16): row["text"].strip() for row in chosen}
            named.append(truth.keys() <= spans.keys())
            close.append(named[-1] and all(overlap(spans[who], text, part) >= 0.8 for who, part in truth.items()))
            wrong += bool(spans.keys() - truth.keys() - {None})
        say(f"{passages} {place}: named {np.mean(named):.1%}, with overlap 0.8 {np.mean(close):.1%}, wrong {wrong}")


if __name__ == "__main__":
    main()
