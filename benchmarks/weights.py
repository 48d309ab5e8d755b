"""What weighing the pairs gains on a chat model's greedy answers. With --fit, the curves in dlm_wm/proxy/curves.py.

It reads the answers that benchmarks.chat writes: those of its --tuning run to fit, and the others to report.
"""

import argparse
import json
import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy import optimize, special

from dlm_wm import Watermark
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.compare.edits import Editor
from dlm_wm.compare.statistics import share
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.recovery.suspects import Suspects
from dlm_wm.detect.text.readings import Reading
from dlm_wm.detect.verdict import IdentityDecoder
from dlm_wm.proxy import LENGTH, curves, load_proxy
from tests.synthetic import CHAT, key

MODELS = ("distilbert/distilgpt2", CHAT)
TOKENS = 200
RIDGE = 0.05


def answers(wm: Watermark, path: Path) -> list[tuple[int, str, str]]:
    """Each identity, the first tokens of its answer, and those with a fifth of the words deleted."""
    editor, rows = Editor([], lambda *_: [], np.random.default_rng(0)), map(json.loads, path.read_text().splitlines())
    whole = [(row["identity"], row["tokens"][:TOKENS]) for row in rows if len(row["tokens"]) >= TOKENS]
    texts = [(identity, wm.fingerprint.vocabulary.decode(tokens)) for identity, tokens in whole]
    return [(who, text, "".join(editor.deletion(re.findall(r"\s*\S+", text), 0.2))) for who, text in texts]


def observed(wm: Watermark, name: str, rows: list[tuple[int, str, str]]) -> np.ndarray:
    """(2, pairs): what the proxy measures at the start of each counting pair's token, and whether the pair holds."""
    vocabulary, columns = wm.fingerprint.vocabulary, []
    for identity, *texts in rows:
        decoder = IdentityDecoder(
            wm.fingerprint, suspects=Suspects(wm.key, [identity]), blind=False
        )  # to find its salt
        values = decoder(Pairs.of(wm.fingerprint, np.array(vocabulary.encode(texts[0])))).values
        for text in texts:
            (ids, offsets), (places, measured) = Reading(text).tokens(vocabulary), load_proxy(name).measure(text)
            pairs = Pairs.of(wm.fingerprint, ids).forest()
            tokens, first = np.unique(offsets[:, 1].searchsorted(places, "right"), return_index=True)
            _, ours, theirs = np.intersect1d(pairs.last, tokens, return_indices=True)
            columns.append([measured[first[theirs]], decoder.holds(pairs, values)[ours]])
    return np.hstack(columns)


def fitted(curve: curves.Curve, observations: np.ndarray, colors: int) -> curves.Curve:
    """A logistic regression on the broken line's heights."""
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
    parser.add_argument("--answers", type=Path, help="the rows of benchmarks.chat, if they are not in runs/chat")
    options = parser.parse_args()
    path = options.answers or Path("runs/chat", f"32 bits{', tuning' * options.fit}.jsonl")
    if not path.exists():
        parser.error(f"{path} is missing. Run python -m benchmarks.chat{' --tuning' * options.fit} first.")
    wm = key(int(options.fit), CHAT)
    rows, colors = answers(wm, path), wm.key.layout.colors
    if options.fit:
        say(f"LETTERS = {fitted(curves.LETTERS, observed(wm, LENGTH, rows), colors)}")
        say(f"GAP = {fitted(curves.GAP, np.hstack([observed(wm, name, rows) for name in MODELS]), colors)}")
    else:
        report(wm, rows)


if __name__ == "__main__":
    main()
