from itertools import islice

import numpy as np
import pytest

from tests.detect.passages import CLEAR, clear_passages, format_1_key, format_2_key, outcomes, synthetic
from tests.synthetic import HUMAN, human_words, key, marked_ids, marked_text, overlap


@pytest.fixture(params=[2, 3], ids="format {}".format)
def wm(request):
    return key(key_format=request.param)


def test_passages_inside_human_text(wm):
    found = 0
    for seed in range(0, 20, 2):
        before, passage = human_words(250 * seed), marked_text(wm, seed, 150, 0.35, seed)
        spans = wm.detect(before + passage + " " + human_words(5000 - 250 * seed, 250 * seed)).spans
        assert [span.identity for span in spans] in ([seed], [])
        found += bool(spans) and overlap(spans[0], before + passage, passage) >= 0.8
    assert found >= 9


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


@pytest.mark.parametrize(
    ("make", "colors", "known"), [(format_1_key, 32, False), (format_2_key, 8, False), (format_2_key, 8, True)]
)
def test_clear_passages_are_not_lost(make, colors, known):
    """The first release lost one in twenty. benchmarks/spans.py has enough trials to show the rate itself."""
    wm, rng = make(colors=colors), np.random.default_rng(0)
    bits = CLEAR + (wm.key.layout.salt_bits if known else wm.key.layout.payload)
    passages = list(islice(clear_passages(wm, synthetic(wm, 0.4, rng), bits, known, rng), 25))
    counts = outcomes(wm, passages * 2, HUMAN.split(), "between two paragraphs", known, rng)
    counts += outcomes(wm, passages[:8], HUMAN.split(), "mid-sentence in 5,000 words", known, rng)
    assert counts["lost"] == counts["wrong"] == 0
    assert counts["close"] >= 53


def test_text_around_a_passage_costs_no_more_than_the_choice_of_a_window(wm):
    passage = marked_text(wm, 3, 200, 0.5)
    alone, buried = (wm.detect(f"{human_words(n)}\n\n{passage}\n\n{human_words(n, n)}") for n in (0, 300))
    assert alone.p_value < buried.p_value < alone.p_value * 2 ** (30 if wm.key.format.graded else 20)


def test_a_passage_that_cannot_be_named_is_one_span():
    wm = key(bits=128, fragment_bits=4, paper=True)
    human = wm.fingerprint.vocabulary.encode(human_words(3000))
    found = wm.detect(human[:1500] + marked_ids(wm, 2**127 // 7, 330, rate=1) + human[1500:])
    assert [span.identity for span in found.spans] == [None]


@pytest.mark.parametrize("key_format", [2, 3])
def test_many_passages_in_a_row_are_all_named(key_format):
    wm = key(colors=8, key_format=key_format)
    found = wm.detect([token for who in range(20) for token in marked_ids(wm, who, 160, 0.6, seed=who, salt=who)])
    assert found.identities == list(range(20))
