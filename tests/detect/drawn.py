"""Format 3 texts by the hundred, for the tests and the benchmarks: keyed draws among random words."""

from typing import NamedTuple

import numpy as np

from dlm_wm.detect.graded.entries import Entries
from dlm_wm.detect.pairs import Pairs
from dlm_wm.scheme.field import Q
from dlm_wm.scheme.graded import digit_columns, rank_of
from dlm_wm.scheme.identity import from_fragments
from tests.synthetic import words

# How many equally likely words a position offers, and how often. That is about 0.25 bits a pair, as in a chat answer.
CHOICES = {1: 0.47, 2: 0.22, 5: 0.17, 14: 0.14}
BITS_A_TOKEN = 0.23


class Drawn(NamedTuple):
    identity: int
    values: np.ndarray
    ids: np.ndarray


def random_payloads(wm, count, rng):
    return rng.integers(1 << np.array(wm.key.layout.widths), size=(count, len(wm.key.layout.widths))).astype(np.uint64)


def drawn_texts(wm, payloads, length, rng, choices=CHOICES):
    """A text for each row of fragment values. As in real text, a few words are very common."""
    scorer, pool, rows = wm.fingerprint.scorer, words(wm)[:4000], np.arange(len(payloads))[:, None]
    classes, codewords = wm.fingerprint.classes(pool), scorer.codewords(payloads)
    zipf, columns, most = 1 / np.arange(2, len(pool) + 2), digit_columns(codewords.values), max(choices)
    stock, picked = rng.choice(len(pool), 1 << 16, p=zipf / zipf.sum()), [rng.integers(len(pool), size=len(payloads))]
    for counts in rng.choice(list(choices), (length - 1, len(payloads), 1), p=list(choices.values())):
        offered = stock[rng.integers(len(stock), size=(len(payloads), most))]
        keyed = scorer.pair_words(classes[picked[-1]].repeat(most), classes[offered].ravel())
        part, word, row = (each.reshape(-1, most) for each in keyed)
        demand = scorer.digits[row[..., None], columns[rows, part]].sum(axis=-1) % np.uint64(Q)
        ranks = np.where(np.arange(most) < counts, rank_of(demand ^ codewords.offsets[rows, part] ^ word), -1)
        picked.append(offered[rows[:, 0], ranks.argmax(axis=1)])
    return [
        Drawn(from_fragments(wm.key, values), values, ids)
        for values, ids in zip(payloads, pool[np.array(picked).T], strict=False)
    ]


def evidence_in(wm, text):
    """-log2 p for the text's own payload."""
    pairs = Pairs.of(wm.fingerprint, text.ids)
    counted = Entries(wm.fingerprint, pairs).counted(range(len(pairs)))
    return counted.evidence(int(counted.scores(counted.ranks(text.values)).sum()))


def with_evidence(wm, bits, count, rng, within=0.03):
    """Texts whose evidence is near `bits`. Each is cut in proportion, never at a lucky pair."""
    found, length = [], round(1.4 * bits / BITS_A_TOKEN)
    while len(found) < count:
        for text in drawn_texts(wm, random_payloads(wm, min(200, count + count // 2), rng), length, rng):
            cut = length
            for _ in range(5):
                if abs((ratio := evidence_in(wm, short := text._replace(ids=text.ids[:cut])) / bits) - 1) <= within:
                    found.append(short)
                    break
                if (cut := round(cut / np.clip(ratio, 0.7, 1.5))) > length:
                    break
    return found[:count]
