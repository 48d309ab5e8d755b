"""What weighing the pairs gains under a format 2 key, on a chat model's greedy answers.

With --fit it prints the curves of dlm_wm/proxy/curves.py instead, from other questions and another key.
"""

import argparse
import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import optimize, special

from benchmarks.chat import QUESTIONS, REPORTED
from benchmarks.common import Row, add_device, written
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.compare.edits import Editor
from dlm_wm.compare.statistics import share
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.text.readings import Reading
from dlm_wm.proxy import LENGTH, curves, load_proxy
from dlm_wm.scheme.identity import to_fragments
from tests.synthetic import CHAT, key

MODELS = ("distilbert/distilgpt2", CHAT)
TOKENS = 200
RIDGE = 0.05


def answers(wm: Watermark, rows: list[Row]) -> list[tuple[int, str, str]]:
    """Each identity, the first tokens of its answer, and those with a fifth of the words deleted."""
    editor = Editor([], lambda *_: [], np.random.default_rng(0))
    whole = [(row["identity"], row["tokens"][:TOKENS]) for row in rows if len(row["tokens"]) >= TOKENS]
    texts = [(identity, wm.fingerprint.vocabulary.decode(tokens)) for identity, tokens in whole]
    return [(who, text, "".join(editor.deletion(re.findall(r"\s*\S+", text), 0.2))) for who, text in texts]


def observed(wm: Watermark, name: str, rows: list[tuple[int, str, str]]) -> np.ndarray:
    """(2, pairs): what the proxy measures at the start of each counting pair's token, and whether the pair holds."""
    vocabulary, columns = wm.fingerprint.vocabulary, []
    for identity, *texts in rows:
        unedited = Pairs.of(wm.fingerprint, np.array(vocabulary.encode(texts[0]))).forest()
        salted = to_fragments(wm.key, [identity], range(2**wm.key.layout.salt_bits))
        values = salted[
            np.argmax([wm.fingerprint.holds(unedited.context, unedited.successor, each).sum() for each in salted])
        ]
        for text in texts:
            (ids, offsets), (places, measured) = Reading(text).tokens(vocabulary), load_proxy(name).measure(text)
            pairs = Pairs.of(wm.fingerprint, ids).forest()
            tokens, first = np.unique(offsets[:, 1].searchsorted(places, "right"), return_index=True)
            _, ours, theirs = np.intersect1d(pairs.last, tokens, return_indices=True)
            columns.append(
                [measured[first[theirs]], wm.fingerprint.holds(pairs.context, pairs.successor, values)[ours]]
            )
    return np.hstack(columns)


def fitted(curve: curves.Curve, observations: np.ndarray, colors: int) -> curves.Curve:
    """A logistic regression on the curve's heights."""
    measured, held = observations
    basis = np.column_stack([np.interp(measured, curve.knots, each) for each in np.eye(len(curve.knots))])

    def loss(heights: np.ndarray) -> float:
        logits = basis @ heights + special.logit(1 / colors)
        return np.logaddexp(0, logits).sum() - held @ logits + RIDGE * heights @ heights

    return curve._replace(heights=tuple(optimize.minimize(loss, np.zeros(len(curve.knots))).x.round(1).tolist()))


def report(wm: Watermark, rows: list[tuple[int, str, str]]) -> None:
    table, plain = [], {}
    for name in (None, LENGTH, *MODELS):
        proxy = name and SimpleNamespace(weigh=cache(load_proxy(name).weigh))
        for column, edit in (1, "none"), (2, "a fifth deleted"):
            blind = [(row[0], wm.detect(row[column], proxy=proxy)) for row in rows]
            known = [wm.detect(row[column], identity=row[0], spans=False, proxy=proxy, fpr=0.5) for row in rows]
            bits = np.array([each.evidence for each in known]) - bool(name)  # trying both counts costs a bit
            base, named = plain.setdefault(edit, bits), [found.identity == who for who, found in blind]
            table.append(
                {
                    "proxy": name or "none",
                    "edit": edit,
                    "evidence (least)": f"{bits.mean():.0f} ({bits.min():.0f})",
                    "times the plain": f"{bits.mean() / base.mean():.2f}",
                    "named blind": f"{sum(named)}, {share(named).show('.0%')}",
                    "wrong": sum(bool(set(found.identities) - {who}) for who, found in blind),
                }
            )
    say_table(f"{len(rows)} answers of {TOKENS} tokens", table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true")
    parser.add_argument("--count", type=int, default=REPORTED)
    parser.add_argument("--out", type=Path, default=Path("runs/weights"))
    add_device(parser)
    options = parser.parse_args()
    wm, questions = (
        key(int(options.fit), CHAT, key_format=2),
        QUESTIONS[REPORTED:] if options.fit else QUESTIONS[:REPORTED],
    )
    path = options.out / f"answers{'-tuning' * options.fit}.jsonl"
    rows = answers(wm, written(wm, questions[: options.count], path, 25, device=options.device, length=300))
    colors = wm.key.layout.colors
    if options.fit:
        say(f"LETTERS = {fitted(curves.LETTERS, observed(wm, LENGTH, rows), colors)}")
        say(f"GAP = {fitted(curves.GAP, np.hstack([observed(wm, name, rows) for name in MODELS]), colors)}")
    else:
        report(wm, rows)


if __name__ == "__main__":
    main()
