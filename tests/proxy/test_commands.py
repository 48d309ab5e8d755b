"""The proxy's options in detect, scan and serve."""

import csv
import json
from contextlib import nullcontext

import pytest

from dlm_wm.scanning import workers
from dlm_wm.service import answers
from dlm_wm.service.content import FORM, JSON, parse, text_hash
from dlm_wm.service.limits import Refusal
from tests.proxy.toys import IDENTITY, WORDS, answer, toy_key

PROMPT = " ".join(WORDS[:25])  # long enough to count as prose


def text():
    """It is named only by a proxy that knows the prompt."""
    return answer(toy_key(), 360, PROMPT)


def test_detect_takes_a_prompt(cli, toy_file, tmp_path):
    (tmp_path / "text").write_text(text())
    command = ["detect", "--key", toy_file, tmp_path / "text", "--json", "--proxy", "auto"]
    assert cli(*command).rows[0]["identity"] is None
    assert cli(*command, "--prompt", PROMPT, "--temperature", 0.7).rows[0]["identity"] == hex(IDENTITY)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--prompt", "a"], "Add --proxy"),
        (["--temperature-field", "t", "--proxy", "length"], "Add --proxy"),
        (["--temperature", "nan", "--proxy", "auto"], "temperature must be"),
        (["--proxy-timeout", 5, "--proxy", "auto"], "for a server"),
        (["--device", "cpu"], "for a model"),
        (["--device", "abacus", "--proxy", "auto"], "Cannot use the device"),
    ],
)
def test_an_option_that_cannot_work_is_refused(cli, toy_file, options, cause):
    run = cli("detect", "--key", toy_file, toy_file, *options)
    assert (run.code, cause in run.err) == (2, True)


def test_scan_takes_each_rows_prompt_and_temperature(cli, toy_file, tmp_path, monkeypatch):
    def scan(*cells, prompt_field="asked"):
        with (tmp_path / "in.csv").open("w", newline="") as file:
            csv.writer(file).writerows([["text", "Asked", "heat"], *([text(), *row] for row in cells)])
        options = ["--proxy", "auto", "--prompt-field", prompt_field, "--temperature-field", "heat"]
        run = cli("scan", "--key", toy_file, tmp_path / "in.csv", "--out", tmp_path / prompt_field, *options)
        return run, [json.loads(line) for line in (tmp_path / prompt_field).read_text().splitlines()]

    monkeypatch.setattr(workers, "local_workers", lambda *_: nullcontext())  # the model is loaded once, here
    run, rows = scan((PROMPT, "0,7"), ("", ""), (PROMPT, "warm"))
    assert (run.code, [row["identity"] for row in rows]) == (2, [hex(IDENTITY), None, None])
    assert (rows[0]["unread"], rows[1]["error"], "not 'warm'" in rows[2]["error"]) == ([], None, True)

    run, rows = scan((PROMPT, "0,7"), (PROMPT, ""), (PROMPT, "0.7"))
    assert (run.code, [row["identity"] for row in rows]) == (0, [hex(IDENTITY)] * 3)
    assert "Resumed after 1 rows" in run.err
    assert "no document has a column 'askd'" in scan(("", ""), prompt_field="askd")[0].err


def ask(detector, operator, **fields):
    return answers.answer(detector, parse(JSON, json.dumps({"text": text()} | fields).encode()), 10_000, operator)


def test_only_the_operator_gives_the_service_a_prompt():
    detector = toy_key().detector(proxy="auto")
    result = ask(detector, True, prompt=PROMPT, temperature=0.7)
    assert result["identity"] == hex(IDENTITY)
    assert result["hints"] == {"prompt_sha256": text_hash(PROMPT), "temperature": 0.7}
    assert ask(detector, True, prompt=[{"role": "user", "content": PROMPT}])["identity"] == hex(IDENTITY)
    assert "hints" not in ask(detector, True)
    for who, operator, fields, status in [
        (detector, False, {"prompt": PROMPT}, 403),
        (detector, False, {"temperature": 0}, 403),
        (detector, True, {"temperature": "confidential"}, 422),
        (detector, True, {"prompt": {"confidential": 1}}, 422),
        (toy_key().detector(), True, {"prompt": PROMPT}, 422),
    ]:
        with pytest.raises(Refusal) as caught:
            ask(who, operator, **fields)
        assert (caught.value.status, "confidential" in caught.value.message) == (status, False)


def test_a_form_takes_a_prompt_longer_than_its_other_fields():
    parts = {'"file"; filename="a.txt"': "Words", '"prompt"': PROMPT * 9, '"temperature"': ""}
    body = "".join(
        f"--b\r\nContent-Disposition: form-data; name={name}\r\n\r\n{each}\r\n" for name, each in parts.items()
    )
    assert parse(f"{FORM}; boundary=b", f"{body}--b--\r\n".encode()).hints == (PROMPT * 9, None)


def test_the_service_signs_no_verdict_if_its_proxy_fails(server):
    detector = toy_key().detector(proxy=server.url)
    server.spoil = lambda *_: (500, {})
    for operator in False, True:
        with pytest.raises(Refusal) as caught:
            ask(detector, operator)
        assert (caught.value.status, server.url in caught.value.message) == (502, operator)
