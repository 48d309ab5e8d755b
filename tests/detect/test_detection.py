import math
import subprocess
import sys

import numpy as np
import pytest
import torch

from dlm_wm import WatermarkError
from dlm_wm.detect import jit
from dlm_wm.detect.detector import MAX_CHARACTERS
from tests.detect.passages import format_2_key
from tests.synthetic import human_words, key, marked_ids, marked_text


class Spaces:
    """A proxy that weighs each word by its length."""

    def weigh(self, text):
        places = np.flatnonzero([c == " " for c in text])
        return places[:-1] + 1, np.diff(places) % 8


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


def test_not_found_states_the_threshold(wm):
    found = wm.detect(human_words(200), fpr=1e-4)
    assert (found.fpr, found.to_dict()["fpr"]) == (1e-4, 1e-4)
    assert "the threshold is 0.0001" in found.summary


def test_another_identity_is_mentioned_but_not_named(wm):
    text = marked_text(wm, 0xC0FFEE, 150, 0.5)
    found = wm.detect(text, user="Ada")
    assert (found.watermarked, found.identity, found.spans, found.another_identity) == (False, None, (), True)
    assert found.another_p_value == pytest.approx(2 * wm.detect(text).p_value, abs=0)
    assert "another identity" in found.summary
    assert "c0ffee" not in (found.summary + str(found.to_dict())).lower()
    for text_, identity in (text, 0xC0FFEE), (human_words(200), 1), (marked_text(key(1), 2, 150), 1):
        found = wm.detect(text_, identity=identity)
        assert (found.another_identity, found.another_p_value) == (False, None)


def test_a_mark_of_uncertain_owner_is_not_called_another_identity():
    wm = key(bits=128, fragment_bits=4, paper=True)
    assert not wm.detect(
        marked_ids(wm, 2**127 // 7, 330, rate=1), identity=0x5555555555555555 * (2**64 + 1)
    ).another_identity


@pytest.mark.parametrize(
    ("make", "layout"), [(key, {}), (key, {"bits": 64}), (format_2_key, {"colors": 8}), (format_2_key, {"bits": 0})]
)
def test_the_compiled_loops_change_no_answer(make, layout, monkeypatch):
    wm = make(**layout)
    text = human_words(300) + marked_text(wm, 0, 130, 0.7) + " " + human_words(300, 300)
    asked = [{}, {"proxy": Spaces()}, {"identity": 0}][: 3 if wm.key.layout.bits else 2]
    monkeypatch.setattr(jit, "note_text", lambda: None)
    monkeypatch.setattr(jit, "note_work", lambda _: None)
    answers = []
    for wanted in False, True:
        monkeypatch.setattr(jit, "wanted", wanted)
        answers.append([wm.detect(each, **options) for options in asked for each in (text, text[:1200])])
    assert answers[0] == answers[1]
    assert all(answers[0][::2])
