"""What becomes of a clear passage among human words: one whose identity is named when it stands alone."""

import argparse
import json
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks import data
from dlm_wm.cli.terminal import say_table
from dlm_wm.files.journal import Journal
from tests.detect.passages import CLEAR, PLACES, clear_passages, format_1_key, outcomes, synthetic
from tests.synthetic import CHAT, key

PASSAGES = 100
# The key, the share of pairs that hold (or None for a chat model's answers), whether the identity is known, and the
# bits of evidence beyond the identities tried.
KINDS = {
    "SmolLM2's answers": (lambda: key(0, CHAT), None, False, CLEAR),
    "format 1": (format_1_key, 0.38, False, CLEAR),
    "16 colors": (lambda: key(colors=16), 0.45, False, CLEAR),
    "8 colors, dense": (lambda: key(colors=8), 0.75, False, CLEAR),
    "8 colors, known identity": (lambda: key(colors=8), 0.42, True, CLEAR),
}


def measure(kind: str, human: list[str], answers: Path) -> dict[str, object]:
    make, rate, known, beyond = KINDS[kind]
    wm, rng = make(), np.random.default_rng(1)
    if rate is None:
        texts = [(row["identity"], row["tokens"]) for row in map(json.loads, answers.read_text().splitlines())] * 20
    else:
        texts = synthetic(wm, rate, rng)
    bits = beyond + (wm.key.layout.salt_bits if known else wm.key.layout.payload)
    passages = list(islice(clear_passages(wm, texts, bits, known, rng), PASSAGES))
    copies = {place: 6 if words < 1000 else 1 for place, (words, _) in PLACES.items()}
    counts = {place: outcomes(wm, passages * copies[place], human, place, known, rng) for place in PLACES}
    return {"kind": kind, "bits": bits, "counts": counts}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data.add_options(parser, "news")
    parser.add_argument("--answers", type=Path, default=Path("runs/chat/32 bits.jsonl"), help="from benchmarks.chat")
    parser.add_argument("--out", type=Path, default=Path("runs/spans.jsonl"))
    options = parser.parse_args()
    human = "\n\n".join(data.news(options.news)).split(" ")
    with Journal(options.out, {"passages": PASSAGES}) as journal:
        done = {row["kind"] for row in journal}
        for kind, (_, rate, *_) in KINDS.items():
            if kind not in done and (rate or options.answers.exists()):
                journal.append([measure(kind, human, options.answers)])
        table = [
            {"passage": f"{row['kind']}, {row['bits']} bits", "place": place}
            | {name: counts.get(name, 0) for name in ("named", "close", "uncertain", "lost", "wrong")}
            for row in journal
            for place, counts in row["counts"].items()
        ]
    say_table("Placements. Close: named, and the span overlaps the passage by 0.8", table)


if __name__ == "__main__":
    main()
