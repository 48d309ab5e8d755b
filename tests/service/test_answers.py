"""What is said about a request's documents, and to whom."""

import json
from dataclasses import replace
from types import SimpleNamespace

import pytest

from dlm_wm.detect.text.predictions import Hints
from dlm_wm.files.extracts import Extract
from dlm_wm.scanning.spec import DetectorSpec
from dlm_wm.service import answers, worker
from dlm_wm.service.content import JSON, PastedText, Upload
from dlm_wm.service.limits import Refusal
from tests.synthetic import human_words, key, marked_text

HUMAN = human_words(300)


def ask(detector, content, operator=False):
    return answers.answer(detector, content, 1_000_000, operator)


def table(*texts):
    return Upload("".join(json.dumps({"text": text}) + "\n" for text in texts).encode(), "rows.jsonl")


def verdict(answer):
    return answer["watermarked"], answer["too_short"], answer["partly_unread"]


@pytest.mark.parametrize(
    ("rows", "expected", "says"),
    [
        ([HUMAN, HUMAN], (False, False, False), "No watermark found."),
        (["Hello there."], (None, True, False), "too little text"),
        ([""], (None, True, False), "empty"),
        ([HUMAN, "Hello there."], (None, True, False), "1 of 2 documents"),
        ([HUMAN, 7], (None, False, True), "Not read: rows.jsonl:2"),
        ([HUMAN, *[7] * 5], (None, False, True), "And 2 more."),
    ],
)
def test_only_what_was_all_read_and_long_enough_is_not_watermarked(wm, rows, expected, says):
    answer = ask(wm.detector(), table(*rows))
    assert verdict(answer) == expected
    assert says in answer["summary"]
    assert verdict(ask(wm.detector(), table(*rows), operator=True)) == expected


def test_a_part_that_was_not_read_is_named_whatever_the_verdict(wm, marked):
    for text, watermarked in ((HUMAN, None), (marked, True)):
        extract = Extract(text, ("2 of 5 pages have no text layer",), source="a.pdf")
        answer = ask(wm.detector(), SimpleNamespace(extracts=[extract].__iter__, describe=dict, hints=Hints()))
        assert verdict(answer) == (watermarked, False, True)
        assert "a.pdf: 2 of 5 pages have no text layer." in answer["summary"]


def test_a_reader_s_message_is_short_and_names_our_options(wm):
    extracts = [Extract(HUMAN), Extract(error="Name it with --field."), Extract(source="a" * 100_000, error="No.")]
    summary = ask(wm.detector(), SimpleNamespace(extracts=extracts.__iter__, describe=dict, hints=Hints()))["summary"]
    assert "Name it with the option 'field'." in summary
    assert len(summary) < 1000


def test_the_public_learns_one_bit_from_the_key(wm, marked):
    """Answers with one verdict are the same, whatever the identity, the evidence, the place and the key."""
    other = key(1)
    detector = wm.detector(other)

    def seen(contents):
        return {json.dumps(ask(detector, content) | {"content": None}) for content in contents}

    faint = marked_text(wm, 5, 200, rate=1 / wm.key.layout.colors + 0.04)
    found = [marked, HUMAN + marked, marked_text(other, 7, 400, rate=0.9)]
    assert len(seen([*map(PastedText, found), table(HUMAN, marked), table(marked, marked), table("Hi.", marked)])) == 1
    assert len(seen([PastedText(HUMAN), PastedText(faint), table(HUMAN, faint)])) == 1


def test_many_documents_share_the_false_positive_rate(wm):
    faint = marked_text(wm, 5, 100, rate=0.7)
    p_value = wm.detect(faint).p_value
    detector = wm.detector(fpr=p_value * 30)
    assert ask(detector, table(faint, HUMAN), operator=True)["p_value"] == pytest.approx(2 * p_value, rel=1e-6, abs=0)
    assert ask(detector, table(faint, HUMAN))["watermarked"] is True

    answer = ask(detector, table(faint, *[human_words(120)] * 39), operator=True)
    assert answer["documents"][0]["watermarked"] is True
    assert (bool(answer["watermarked"]), answer["identity"], answer["spans"]) == (False, None, [])


def test_too_many_documents_or_characters_are_refused_before_any_is_tested(monkeypatch):
    monkeypatch.setattr(answers, "MAX_DOCUMENTS", 3)
    with pytest.raises(Refusal, match="3 documents"):
        ask(None, table(*"abcd"))
    with pytest.raises(Refusal, match="10 characters"):
        answers.answer(None, table("123456", "123456"), 10, False)


def test_a_bug_is_reported_without_the_content(monkeypatch):
    def broken(texts, hints):
        raise KeyError(texts)

    monkeypatch.setattr(worker, "_detectors", [SimpleNamespace(many=broken)])
    body = json.dumps({"text": "confidential"}).encode()
    with pytest.raises(worker.WorkerBug, match=r"(?s)KeyError.*in broken") as caught:
        worker.read(JSON, body, 100, False)
    assert "confidential" not in str(caught.value)
    assert caught.value.__suppress_context__


def test_the_id_follows_the_keys_and_the_options(wm):
    base = DetectorSpec.of([wm.fingerprint, key(1).fingerprint], {"fpr": 1e-6})
    assert base.id == DetectorSpec.of([key(1).fingerprint, wm.fingerprint], {"user": None, "fpr": 1e-6}).id
    others = [replace(base, keys=base.keys[:1]), replace(base, options={"fpr": 1e-5})]
    assert len({base.id, wm.key.id, *(each.id for each in others)}) == 4
