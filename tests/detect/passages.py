"""Marked passages with a set amount of evidence, put among human words. Shared by the tests and the benchmarks."""

from collections import Counter
from dataclasses import replace
from functools import cache

import numpy as np

from dlm_wm import Watermark
from dlm_wm.detect.colored.fitting import Fitter
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.significance import evidence
from tests.synthetic import key, marked_ids, overlap

CLEAR = 49  # bits of evidence beyond the identities tried: 81 for a blind read of 32 bits
PLACES = {  # human words around the passage, and what parts it from them
    "between two paragraphs": (200, "\n\n"),
    "a paragraph in 5,000 words": (5000, "\n\n"),
    "mid-sentence in 5,000 words": (5000, ""),
}


def format_2_key(seed=0, **layout):
    return key(seed, key_format=2, **layout)


@cache
def format_1_key(seed=0, **layout):
    return Watermark(replace(format_2_key(seed, **{"colors": 32, "salt_bits": 0} | layout).key, version=1))


def cut_to(wm, ids, bits, rng):
    """A random stretch of a marked text that has from `bits` to `bits` + 2 of evidence, or None."""
    decoder, pairs = Fitter(wm.fingerprint), Pairs.of(wm.fingerprint, np.array(ids))
    values = decoder(pairs).values
    for start in rng.integers(len(pairs) // 2, size=4):
        forest = pairs[range(start, len(pairs))].forest()
        matches = decoder.holds(forest, values).cumsum().tolist()
        each = np.array([evidence(count, n, 1 / wm.key.layout.colors) for n, count in enumerate(matches, 1)])
        if len(ends := np.flatnonzero((each >= bits) & (each < bits + 2))):
            return wm.fingerprint.vocabulary.decode(ids[forest.first[0] : forest.last[rng.choice(ends)] + 1])
    return None


def synthetic(wm, rate, rng):
    """Endless identities, each with token ids that have about 200 bits of evidence."""
    chance = 1 / wm.key.layout.colors
    length = next(n for n in range(10, 9000, 10) if evidence(round(n * rate), n, chance) > 200)
    while True:
        identity, salt, seed = rng.integers([2**wm.key.layout.bits, 2**wm.key.layout.salt_bits, 2**32]).tolist()
        yield identity, marked_ids(wm, identity, length, rate, seed, salt)


def clear_passages(wm, texts, bits, known, rng):
    """Stretches of the texts with that much evidence, whose identity is named when they stand alone."""
    for identity, ids in texts:
        passage = cut_to(wm, ids, bits, rng)
        if passage and wm.detect(passage, identity=identity if known else None).identity == identity:
            yield identity, passage


def outcomes(wm, passages, human, place, known, rng):
    """What becomes of each passage: named, uncertain, lost or wrong, and whether its span is close."""
    counts, (size, gap) = Counter(), PLACES[place]
    for identity, passage in passages:
        words = human[rng.integers(len(human) - size) :][:size]
        words.insert(rng.integers(size // 10, size * 9 // 10), gap + passage + gap)
        text = " ".join(words)
        found = wm.detect(text, identity=identity if known else None)
        spans = [span for span in found.spans if overlap(span, text, passage) > 0]
        named = [span for span in spans if span.identity == identity]
        counts[
            "wrong" if set(found.identities) - {identity} else "named" if named else "uncertain" if spans else "lost"
        ] += 1
        counts["close"] += any(overlap(span, text, passage) >= 0.8 for span in named)
    return counts
