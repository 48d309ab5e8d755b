"""Format 3, on synthetic texts: who is named, by the evidence in a text, and how often a third person is.

The texts are keyed draws among random words, with about as much evidence a token as a chat answer has.
"""

import argparse
from collections import Counter
from collections.abc import Iterator

import numpy as np

from benchmarks import data
from dlm_wm import Watermark
from dlm_wm.cli.terminal import say_table
from dlm_wm.detect.corrections import WRONG_NAME
from dlm_wm.detect.graded.entries import Entries
from dlm_wm.detect.graded.naming import WindowTest
from dlm_wm.detect.graded.power import chance_named
from dlm_wm.detect.pairs import Pairs
from tests.detect.drawn import drawn_texts, random_payloads, with_evidence
from tests.synthetic import CHAT, key

ALONE = [(32, 64), (32, 70), (32, 77), (32, 85), (64, 120), (64, 144), (128, 220), (128, 272)]  # width, evidence
PASSAGE_BITS, HUMAN_WORDS = 90, 5000
LEVELS = (1e-2, 1e-3, 1e-4, WRONG_NAME)
DENSE = {14: 1.0}  # choices at every position: about 2.3 bits a pair

Row = dict[str, object]


def alone(count: int, rng: np.random.Generator) -> Iterator[Row]:
    for bits, evidence in ALONE:
        wm = key(0, CHAT, bits=bits)
        texts, detect = with_evidence(wm, evidence, count if bits == 32 else count // 3, rng), wm.detector()
        outcomes = Counter(_outcome(detect(each.ids).identities, [each.identity]) for each in texts)
        planned = f"{chance_named(wm.key.layout, evidence):.0%}"
        yield {"text": f"{bits}-bit identity, {evidence} bits of evidence"} | _shares(outcomes) | {"planned": planned}


def passages(count: int, human: list[str], rng: np.random.Generator) -> Iterator[Row]:
    wm, outcomes = key(0, CHAT), Counter[str]()
    vocabulary, detect = wm.fingerprint.vocabulary, wm.detector()
    around = [vocabulary.encode(" ".join(human[at:][:HUMAN_WORDS])) for at in range(0, 10 * HUMAN_WORDS, HUMAN_WORDS)]
    for number, text in enumerate(with_evidence(wm, PASSAGE_BITS, count, rng)):
        ids = around[number % len(around)]
        outcomes[_outcome(detect(np.insert(ids, rng.integers(len(ids)), text.ids)).identities, [text.identity])] += 1
    yield {"text": f"{PASSAGE_BITS} bits among {HUMAN_WORDS:,} words"} | _shares(outcomes) | {"planned": ""}
    for authors in 2, 4:
        texts, outcomes = with_evidence(wm, 100, count // 2 // authors * authors, rng), Counter()
        for first in range(0, len(texts), authors):
            group = texts[first : first + authors]
            found, written = (
                detect(np.concatenate([each.ids for each in group])).identities,
                [each.identity for each in group],
            )
            outcomes.update(_outcome(found, written, each) for each in written)
        yield {"text": f"each of {authors} authors in a row, 100 bits each"} | _shares(outcomes) | {"planned": ""}


def framing_texts(wm: Watermark, count: int, rng: np.random.Generator) -> Iterator[tuple[set[int], np.ndarray]]:
    """The worst case: two authors, and a text of their pairs whose fragments all point at one third person.

    It is built with the key. Each author's pairs are kept only where they speak for the half of the fragments that the
    third person has from that author, or for the seal. No other payload then has any share of the posterior.
    """
    scorer, half = wm.fingerprint.scorer, len(wm.key.layout.widths) // 2
    while count > 0:
        texts = drawn_texts(wm, random_payloads(wm, 2 * min(count, 500), rng), 90, rng, DENSE)
        for both in zip(texts[::2], texts[1::2], strict=True):
            kept = []
            for text, first_half in zip(both, (True, False), strict=True):
                pairs = Pairs.of(wm.fingerprint, text.ids)
                part = scorer.pair_words(pairs.context, pairs.successor)[0]
                chosen = np.where(part == scorer.seal, pairs.last < 12, (part < half) == first_half)
                kept.append(text.ids[np.union1d(pairs.first[chosen], pairs.last[chosen])])
            count -= 1
            yield {each.identity for each in both}, np.concatenate(kept)


def third_persons(count: int, rng: np.random.Generator) -> Iterator[Row]:
    wm, found, named = key(0, CHAT), 0, 0
    detect = wm.detector(spans=False)  # so that the whole text has all of the budget
    for authors, ids in framing_texts(wm, count, rng):
        result = detect(ids)
        found, named = found + bool(result), named + bool(set(result.identities) - authors)
    yield {"texts": count, "found marked": found, "third person named": named, "allowed": f"{count * WRONG_NAME:g}"}


def seals(count: int, rng: np.random.Generator) -> Iterator[Row]:
    """What the bound rests on: in mixed texts, the seal's tail for payloads that are not the authors'."""
    wm, reached, each = key(0, CHAT), np.zeros(len(LEVELS), int), 100_000
    scorer = wm.fingerprint.scorer
    for _, ids in framing_texts(wm, count // each, rng):
        pairs = Pairs.of(wm.fingerprint, ids)
        counted = WindowTest(Entries(wm.fingerprint, pairs), range(len(pairs))).counted
        seal = counted[counted.part == scorer.seal]
        scores = seal.offset_scores(scorer.codewords(random_payloads(wm, each, rng)).offsets[:, -1].copy())
        high, times = np.unique(np.sort(scores)[-each // 50 :], return_counts=True)
        reached += times @ (2.0 ** -np.array([[seal.evidence(score)] for score in high.tolist()]) <= LEVELS)
    yield {"seals": count} | {
        f"p <= {level:g}": f"{n:,} of {count * level:,.0f}" for level, n in zip(LEVELS, reached, strict=True)
    }


def _outcome(found: list[int], authors: list[int], wanted: int | None = None) -> str:
    return (
        "wrong"
        if set(found) - set(authors)
        else "named"
        if (authors[0] if wanted is None else wanted) in found
        else "not named"
    )


def _shares(outcomes: Counter[str]) -> Row:
    return {
        "texts": outcomes.total(),
        "named": f"{outcomes['named'] / outcomes.total():.1%}",
        "wrong": outcomes["wrong"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    data.add_options(parser, "news")
    parser.add_argument("part", choices=["alone", "passages", "third-persons"])
    parser.add_argument("--count", type=int, default=300, help="texts for each row")
    options, rng = parser.parse_args(), np.random.default_rng(1)
    if options.part == "third-persons":
        say_table("The worst case", list(third_persons(options.count, rng)))
        say_table("Seals of those who wrote nothing, and how many are allowed", list(seals(10_000_000, rng)))
    else:
        human = "\n\n".join(data.news(options.news)).split(" ") if options.part == "passages" else []
        rows = passages(options.count, human, rng) if human else alone(options.count, rng)
        say_table("Blind reads", list(rows))


if __name__ == "__main__":
    main()
