"""The p-values are those that docs/format.md defines, and format 1 keeps the first release's answers."""

import json
from pathlib import Path

import numpy as np
import pytest

from dlm_wm import Watermark
from dlm_wm.scheme.key import Key
from tests.detect.passages import format_1_key, format_2_key
from tests.detect.plain import Plain
from tests.synthetic import human_words, marked_ids

SMALL = {"bits": 4, "salt_bits": 2, "fragment_bits": 3, "colors": 8}
RELEASE = json.loads((Path(__file__).parents[1] / "data/release-v1.json").read_text())


def same(p):
    return pytest.approx(p, rel=1e-9, abs=0)


def plain(wm, ids, *options):
    return Plain(json.loads(wm.key.to_json()), wm.fingerprint.vocabulary.tokenizer, ids, *options)


def awkward_ids(wm, identity, rate=0.6):
    """With repeats, cycles, dummy tokens, spellings of one word, and broken bytes."""
    tail = wm.fingerprint.vocabulary.encode(' the a The b\n\n<pad> c a c b 😀 “ the a " the a')
    return (ids := marked_ids(wm, identity, 70, rate)) + tail + ids[:9]


@pytest.mark.parametrize(
    ("layout", "identity", "rate"),
    [
        (SMALL, 9, 0.6),
        (SMALL | {"context": 2}, 9, 0.6),
        ({"bits": 4, "paper": True}, 9, 1),
        ({"bits": 4, "paper": True}, 1, 1),
    ],
    ids=str,
)
def test_a_second_detector_gets_the_same_p_value(layout, identity, rate):
    wm = format_2_key(**layout)
    ids = awkward_ids(wm, identity, rate)
    (blind, who), (known, _) = plain(wm, ids).best(), plain(wm, ids, [identity]).best()
    assert (wm.detect(ids, spans=False).p_value, who) == (same(blind), identity)
    assert wm.detect(ids).p_value == same(2 * blind)
    assert wm.detect(ids, identity=identity).p_value == same(2 * known)
    assert wm.detect(ids, candidates=[identity, 3]).p_value == same(2 * 2 * 2 * known)


def test_and_under_the_default_keys_of_both_formats():
    for wm in format_2_key(), format_1_key():
        ids = awkward_ids(wm, 0xC0FFEE)
        known, _ = plain(wm, ids, [0xC0FFEE]).best()
        assert wm.detect(ids, identity=0xC0FFEE, spans=False).p_value == same(known)
        assert wm.detect(ids).p_value == same(2 * 2**32 * known)


@pytest.mark.parametrize("gap", ["", "\n\n"])
def test_and_for_a_passage(gap):
    wm = format_2_key(**SMALL)
    human, gap = (wm.fingerprint.vocabulary.encode(text) for text in (human_words(900), gap))
    ids = human[:500] + gap + marked_ids(wm, 9, 24, 1) + gap + human[500:]
    (span,) = wm.detect(ids, identity=9).spans
    assert span.p_value == same(min(plain(wm, ids, [9]).windows(range(496, 503), range(520, 527))))


def test_and_with_weights():
    class ByLetter:
        def weigh(self, text):
            places = np.arange(len(text))
            return places, np.array([7 if c == "e" else 2 if c == "a" else 0 for c in text])

    wm = format_2_key(**SMALL)
    vocabulary = wm.fingerprint.vocabulary
    ids = marked_ids(wm, 9, 60, 0.9)
    ids += vocabulary.encode(" up down in out on of to so no by it is" + "".join(f" {n}" for n in range(60)))
    weights = [max(ByLetter().weigh(vocabulary.decode([token]))[1].tolist()) for token in ids]
    (weighted, _), (unweighted, _) = plain(wm, ids, None, weights).best(), plain(wm, ids).best()
    found = wm.detect(ids, proxy=ByLetter(), spans=False)
    assert (found.weighted, found.p_value) == (weighted < unweighted, same(2 * min(weighted, unweighted)))
    assert found.weighted


@pytest.mark.parametrize(
    ("around", "words", "gap", "retype", "options", "p", "edges"),
    [
        (60, 88, "", str, {}, 2.662699802081544e-14, (371, 787)),
        (900, 88, "", str, {}, 1.6892192155838859e-15, (5508, 5924)),
        (900, 70, "\n\n", str, {}, 2.2554531251135533e-13, (5510, 5848)),
        (3000, 88, "\n\n", str, {}, 1.0122764448685344e-15, (18329, 18756)),
        (900, 88, "", str.upper, {}, 2.539937715136081e-07, (5532, 5916)),
        (900, 50, "", str, {"identity": 0xC0FFEE}, 9.813453270852084e-17, (5508, 5738)),
        (900, 70, "\n\n", str, {"candidates": [0xC0FFEE, *range(40)]}, 4.306136543380832e-21, (5510, 5848)),
    ],
)
def test_passages_keep_the_first_releases_answers(around, words, gap, retype, options, p, edges):
    wm = Watermark(Key.from_json(json.dumps(RELEASE["key"])))
    fillers = ([1000 + (start + i * i * 7919 + i) % 20011 for i in range(around)] for start in (0, 5))
    passage = gap + retype(" ".join(RELEASE["text"].split(" ")[:words])) + gap
    found = wm.detect(passage.join(map(wm.fingerprint.vocabulary.decode, fillers)), **options)
    assert (found.identity, found.p_value <= p) == (0xC0FFEE, True)
    assert [(span.start, span.end) for span in found.spans] == [edges]
