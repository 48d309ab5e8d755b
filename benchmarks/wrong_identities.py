"""Format 2: how often a blind read names someone who wrote nothing, from one weak text or from several authors' turns.

The texts are synthetic. As in real text, a few words are very common. `benchmarks/naming.py` measures format 3.
"""

import argparse
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlm_wm import Watermark
from dlm_wm.cli.terminal import say_table
from dlm_wm.detect.colored.fitting import Fitter
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.significance import evidence
from dlm_wm.scheme.identity import from_fragments, to_fragments
from tests.synthetic import key, words

AUTHORS, TOKENS = 300, 400
# The authors, the tokens in a turn (None: each writes once), and the range of each one's bits of evidence.
CASES = {
    "one author, weak": (1, None, (55, 80)),
    "one author, strong": (1, None, (90, 200)),
    "two, one after the other": (2, None, (40, 120)),
    "two, in turns of 30 tokens": (2, 30, (60, 160)),
    "two, in turns of 10": (2, 10, (60, 200)),
    "three, in turns of 30": (3, 30, (60, 200)),
}
# The worst case. Under a format 2 key of 32 bits, one pair of texts in 4,096 are twins.
TWINS = {"twins" + name.removeprefix("two"): case for name, case in CASES.items() if case[0] == 2}


class Text(NamedTuple):
    identity: int
    ids: np.ndarray
    bits: np.ndarray  # the evidence up to each token


def synthetic(wm: Watermark, rng: np.random.Generator) -> Iterator[tuple[int, list[int]]]:
    """Each second author is a twin of the one before: half of each one's fragments make a third valid identity."""
    fingerprint, pool, colors = wm.fingerprint, words(wm)[:4000], wm.key.layout.colors
    points, color = fingerprint.points(fingerprint.classes(pool)), fingerprint.colors(fingerprint.classes(pool))
    zipf = 1 / np.arange(2, len(pool) + 2)
    stock = [rng.choice(len(pool), 20_000, p=(p := zipf * (color == each)) / p.sum()) for each in range(colors)]
    for number in range(AUTHORS):
        if number % 2 == 0:
            values = to_fragments(wm.key, [number], [int(rng.integers(2**wm.key.layout.salt_bits))])[0]
        else:
            values = values ^ rng.permutation(rng.integers(1, 2 ** min(wm.key.layout.widths), 2, np.uint64).repeat(2))
        demands, text = points.demands(values), [0]
        misses = rng.integers(1, colors, TOKENS) * (rng.random(TOKENS) > 1 / colors + rng.uniform(0.25, 0.45))
        for miss, draw in zip(misses, rng.integers(20_000, size=TOKENS), strict=True):
            text.append(stock[(demands[text[-1]] + miss) % colors][draw])
        yield from_fragments(wm.key, values), pool[text].tolist()


def measured(wm: Watermark, texts: Iterator[tuple[int, list[int]]]) -> Iterator[Text]:
    """Those texts whose salt can be read."""
    decoder, chance = Fitter(wm.fingerprint), 1 / wm.key.layout.colors
    for identity, ids in texts:
        forest = Pairs.of(wm.fingerprint, np.array(ids)).forest()
        if from_fragments(wm.key, values := decoder(forest).values) == identity:
            bits = np.zeros(len(ids))
            matches = decoder.holds(forest, values).cumsum().tolist()
            bits[forest.last] = [evidence(count, n, chance) for n, count in enumerate(matches, 1)]
            yield Text(identity, np.array(ids), np.maximum.accumulate(bits))


def mixed(texts: list[Text], case: str, rng: np.random.Generator) -> tuple[set[int], np.ndarray]:
    """The authors, and a text of their turns. Each gives a random stretch with about the evidence wanted, or all."""
    (count, turn, bits), first = (CASES | TWINS)[case], rng.integers(len(texts))
    others = [i for i in range(len(texts)) if (i // 2 == first // 2) == (case in TWINS) and i != first]
    chosen, parts = [texts[i] for i in (first, *rng.choice(others, count - 1, replace=False))], []
    for text in chosen:
        wanted = rng.uniform(*bits)
        before = rng.uniform(0, max(0, text.bits[-1] - wanted))
        part = text.ids[slice(*text.bits.searchsorted([before, before + wanted]))]
        parts.append(np.split(part, range(turn, len(part), turn) if turn else []))
    turns = [each[i] for i in range(max(map(len, parts))) for each in parts if i < len(each)]
    return {text.identity for text in chosen}, np.concatenate(turns)


def outcomes(wm: Watermark, texts: list[Text], case: str, reads: int) -> Counter[str]:
    rng, detect, counts = np.random.default_rng(0), wm.detector(), Counter[str]()
    for _ in range(reads):
        authors, ids = mixed(texts, case, rng)
        named = set((found := detect(ids)).identities)
        counts["wrong" if named - authors else "right" if named else "uncertain" if found else "missed"] += 1
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reads", type=int, default=2000, help="for each row")
    options = parser.parse_args()
    keys = {f"synthetic, {colors} colors": key(colors=colors, key_format=2) for colors in (8, 16)}
    sources = {name: (wm, synthetic(wm, np.random.default_rng(1))) for name, wm in keys.items()}
    for name, (wm, written) in sources.items():
        texts = list(measured(wm, written))
        cases = CASES | TWINS if len(texts) == AUTHORS else CASES
        counts = {case: outcomes(wm, texts, case, options.reads) for case in cases}
        columns = ("right", "wrong", "uncertain", "missed")
        say_table(name, [{"text": case} | {each: counts[case][each] for each in columns} for case in cases])


if __name__ == "__main__":
    main()
