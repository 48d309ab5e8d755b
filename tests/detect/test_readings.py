import textwrap
import unicodedata

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dlm_wm.detect.text.readings import as_written, cleaned
from tests.synthetic import human_words, marked_text, overlap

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
