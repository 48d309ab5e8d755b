"""Formats 1 and 2: what becomes of a synthetic passage among human words, if it is named when it stands alone.

`benchmarks/naming.py` measures format 3.
"""

import argparse
from itertools import islice
from pathlib import Path

import numpy as np

from benchmarks import data
from dlm_wm.cli.terminal import say_table
from dlm_wm.files.journal import Journal
from tests.detect.passages import CLEAR, PLACES, clear_passages, format_1_key, format_2_key, outcomes, synthetic

PASSAGES = 100
# The key, the share of pairs that hold, whether the identity is known, and the bits beyond the identities tried.
KINDS = {
    "format 1": (format_1_key, 0.38, False, CLEAR),
    "16 colors": (lambda: format_2_key(colors=16), 0.45, False, CLEAR),
    "8 colors, dense": (lambda: format_2_key(colors=8), 0.75, False, CLEAR),
    "8 colors, known identity": (lambda: format_2_key(colors=8), 0.42, True, CLEAR),
}


def measure(kind: str, human: list[str]) -> dict[str, object]:
    make, rate, known, beyond = KINDS[kind]
    wm, rng = make(), np.random.default_rng(1)
    texts = synthetic(wm, rate, rng)
    bits = beyond + (wm.key.layout.salt_bits if known else wm.key.layout.payload)
    passages = list(islice(clear_passages(wm, texts, bits, known, rng), PASSAGES))
    copies = {place: 6 if words < 1000 else 1 for place, (words, _) in PLACES.items()}
    counts = {place: outcomes(wm, passages * copies[place], human, place, known, rng) for place in PLACES}
    return {"kind": kind, "bits": bits, "counts": counts}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data.add_options(parser, "news")
    parser.add_argument("--out", type=Path, default=Path("runs/spans.jsonl"))
    options = parser.parse_args()
    human = "\n\n".join(data.news(options.news)).split(" ")
    with Journal(options.out, {"passages": PASSAGES}) as journal:
        done = {row["kind"] for row in journal}
        for kind in KINDS:
            if kind not in done:
                journal.append([measure(kind, human)])
        table = [
            {"passage": f"{row['kind']}, {row['bits']} bits", "place": place}
            | {name: counts.get(name, 0) for name in ("named", "close", "uncertain", "lost", "wrong")}
            for row in journal
            for place, counts in row["counts"].items()
        ]
    say_table("Placements. Close: named, and the span overlaps the passage by 0.8", table)


if __name__ == "__main__":
    main()
