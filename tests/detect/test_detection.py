import math
import subprocess
import sys
import textwrap
import unicodedata

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dlm_wm import WatermarkError
from dlm_wm.detect.detector import MAX_CHARACTERS
from dlm_wm.detect.text.readings import as_written, cleaned
from tests.synthetic import HUMAN, human_words, key, marked_ids, marked_text, overlap

RETYPINGS = {
    "hard wraps": lambda text: textwrap.fill(text, 30),
    "mail quoting": lambda text: textwrap.indent(textwrap.fill(text, 24), "> > "),
    "capitals": str.upper,
    "title case": str.title,
    "odd spaces": lambda text: text.replace(" ", "\xa0"),
    "some odd spaces": lambda text: text.replace(" ", "\xa0", 30),
    "double spaces": lambda text: text.replace(" ", "  \t"),
    "zero-width": "\u200b".join,
    "look-alikes": lambda text: text.translate(str.maketrans("aeopc", "аеорс")),
    "Greek look-alikes": lambda text: text.translate(str.maketrans("oi", "οι")),
    "full-width": lambda text: "".join(chr(ord(c) + 0xFEE0) if c.isalpha() else c for c in text),
}
RUSSIAN = "В прошлом году он переехал в Самару, а его сестра осталась у моря с отцом. Они пишут о Python и о C."
CHINESE = "他说：“今天的天气很好，我们去公园吧。”她点了点头……　然后两个人一起出门了。"


def test_text_and_token_ids_give_the_same_answer(wm):
    ids = marked_ids(wm, 0, 128)
    results = [wm.detect(each) for each in (ids, np.array(ids), torch.tensor(ids), marked_text(wm, 0, 128))]
    assert {(each.identity, each.p_value) for each in results} == {(0, results[0].p_value)}
    assert not key(1).detect(ids)


@pytest.mark.parametrize("text", ["", " \n", "Hello there.", "word " * 5000, [], [5, 6]])
def test_too_little_to_tell(wm, text):
    found = wm.detect(text)
    assert (found.watermarked, found.identity, found.p_value, found.too_short) == (False, None, 1.0, True)
    assert "too little" in found.summary


@pytest.mark.parametrize("text", [None, b"bytes", ["two", "texts"], [[1, 2]], [[1], [2, 3]], [0.5], 7])
def test_what_is_no_text_is_refused(wm, text):
    with pytest.raises(WatermarkError, match="one text"):
        wm.detect(text)


def test_a_sentence_is_too_little_but_a_paragraph_is_not(wm):
    assert [wm.detect(human_words(count)).too_short for count in (20, 80)] == [True, False]


def test_the_size_limit(wm):
    with pytest.raises(WatermarkError, match="over the limit"):
        wm.detect("a" * (MAX_CHARACTERS + 1))


def test_detection_imports_no_torch(key_file):
    program = f"import sys, dlm_wm.cli; dlm_wm.Watermark.load({str(key_file)!r}).detect({human_words(150)!r})"
    program += "; assert not {'torch', 'transformers', 'numba', 'scipy'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


@pytest.mark.parametrize("retyping", RETYPINGS)
def test_retyping_does_not_hide_the_mark(wm, retyping):
    text = marked_text(wm, 9, 100)
    retyped = RETYPINGS[retyping](text)
    found = wm.detect(retyped)
    assert found.identity == 9
    assert found.evidence > 0.85 * wm.detect(text).evidence
    assert overlap(found.spans[0], retyped, retyped) > 0.85


def test_a_retyped_passage_is_found_among_plain_text(wm):
    before, passage = human_words(1500), RETYPINGS["look-alikes"](marked_text(wm, 9, 150))
    (span,) = wm.detect(before + passage + " " + human_words(1500, 1500)).spans
    assert span.identity == 9
    assert overlap(span, before + passage, passage) > 0.8


def test_cleaning():
    def clean(text):
        return cleaned(as_written(text)).text

    assert clean("It’s “ﬁne”… well-\r\nknown " + unicodedata.normalize("NFD", "é")) == 'It\'s "fine"... well-known é'
    assert clean(RUSSIAN) == RUSSIAN
    assert clean(CHINESE) == clean(CHINESE[:9] + "\n" + CHINESE[9:]) == CHINESE
    assert clean(RUSSIAN.replace("переехал", "пeрeexaл")) == RUSSIAN


@given(st.text(" \n\r>\u200b\xa0…ﬁİAа’-中e\u0301\ud800", max_size=40))
def test_cleaned_offsets_stay_in_order_and_in_range(text):
    reading = cleaned(as_written(text))
    origin = np.arange(len(text) + 1) if reading.origin is None else reading.origin
    assert len(origin) == len(reading.text) + 1
    assert (np.diff(origin, prepend=0, append=len(text)) >= 0).all()


def test_extra_readings_keys_and_spans_are_paid_for(wm):
    def paid(found):
        return round(found.evidence + math.log2(found.p_value), 6)

    text = marked_text(wm, 9, 100)
    assert paid(wm.detect(text, spans=False)) == 40
    assert paid(wm.detect(text, identity=9, spans=False)) == 8
    assert paid(wm.detect(text)) == 41
    assert paid(wm.detect(text.upper())) == 42
    assert paid(wm.detector(key(1), key(2), key(3))(text)) == 43
    assert paid(wm.detect(text, candidates=range(16))) == 4 + 8 + 2


def test_passages_inside_human_text(wm):
    found = 0
    for seed in range(20):
        before, passage = human_words(250 * seed), marked_text(wm, seed, 150, 0.35, seed)
        spans = wm.detect(before + passage + " " + human_words(5000 - 250 * seed, 250 * seed)).spans
        assert [span.identity for span in spans] in ([seed], [])
        found += bool(spans) and overlap(spans[0], before + passage, passage) >= 0.8
    assert found >= 18


def test_a_span_covers_a_copied_tail_but_no_refrain(wm):
    human, ids = wm.fingerprint.vocabulary.encode(human_words(1000)), marked_ids(wm, 7, 120, rate=0.6)
    (span,) = wm.detect(human[:500] + ids + ids[:100] + human[500:]).spans
    assert (span.start, span.end) == pytest.approx((500, 720), abs=12)
    holding = marked_ids(wm, 7, 2, rate=1, seed=1)
    (span,) = wm.detect(human[:500] + ids + holding * 100 + human[500:]).spans
    assert (span.start, span.end) == pytest.approx((500, 620), abs=12)


@pytest.mark.parametrize("gap", [0, 400])
def test_each_passage_has_its_own_identity(wm, gap):
    parts = [marked_text(wm, identity, 180, seed=seed) for seed, identity in enumerate((1, 2, 1))]
    text = f" {human_words(gap)}".join(parts)
    spans = wm.detect(text).spans
    assert [span.identity for span in spans] == [1, 2, 1]
    for span, part in zip(spans, parts, strict=True):
        assert overlap(span, text, part) > 0.8


def test_a_long_human_text_is_not_flagged_and_a_long_passage_is_one_span(wm):
    assert not wm.detect(HUMAN)
    assert len(wm.detect(HUMAN + marked_text(wm, 3, 3000) + HUMAN).spans) == 1


def test_a_known_identity_needs_less_text(wm):
    text = marked_text(wm, wm.identity_of("Ada"), 26, rate=0.5, seed=1)
    assert not wm.detect(text)
    assert wm.detect(text, user="Ada").identity == wm.detect(text, identity=wm.identity_of("Ada")).identity is not None
    assert not wm.detect(text, user="Bob")


def test_candidates_are_named_and_collisions_reported(wm):
    names = [f"user{number}" for number in range(20_000)]
    assert wm.detect(marked_text(wm, wm.identity_of("user123"), 100), candidates=names).names == ("user123",)
    assert wm.detect(marked_text(wm, 255, 100), candidates=["0xfe", "255", "x"]).names == ("255",)

    narrow = key(bits=4)
    detector = narrow.detector(candidates=names[:20])
    twins = detector.collisions[0]
    found = detector(marked_text(narrow, narrow.identity_of(twins[0]), 60))
    assert found.names == twins
    assert "collide" in found.summary


def test_rotated_keys(wm):
    found = wm.detector(key(1))(marked_text(key(1), 4, 150) + " " + human_words(300) + marked_text(wm, 5, 150))
    assert [(span.identity, span.key_id) for span in found.spans] == [(4, key(1).key.id), (5, wm.key.id)]
