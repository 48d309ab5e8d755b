"""A served model as the proxy, against a mock on loopback. test_vllm.py has the real one."""

import json
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import transformers
from tokenizers import Tokenizer

from dlm_wm import WatermarkError
from dlm_wm.detect.text.predictions import Hints, ProxyError
from dlm_wm.inference.prompts import encode_prompt
from dlm_wm.loading.profiles import Sampling
from dlm_wm.loading.tokenizers import load_vocabulary
from dlm_wm.proxy import load_proxy
from dlm_wm.proxy.templates import PromptEncoder
from tests.proxy.toys import IDENTITY, WORDS, answer, save_tokenizer, toy_key
from tests.synthetic import CHAT, GPT2

API_KEY = "sk-a-test-s-secret"
CONVERSATION = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Why is the sky blue? 😀"}]


def predictions(proxy, text, hints=None):
    fingerprint = toy_key().fingerprint
    ids = np.array(fingerprint.vocabulary.encode(text))
    return load_proxy(proxy, [fingerprint]).predict(fingerprint.vocabulary, [ids], [hints or Hints()])[0]


@pytest.mark.parametrize("by_id", [True, False])
def test_a_server_predicts_what_the_model_in_the_process_does(server, by_id):
    server.by_id, text = by_id, answer(toy_key(), 60)
    for hints in Hints(), Hints("bab bad"), Hints([{"role": "user", "content": "dog"}]):
        served, local = predictions(server.url, text, hints), predictions("auto", text, hints)
        assert (served.tokens == local.tokens).all()
        assert served.written == pytest.approx(local.written, abs=1e-3)
        assert served.logprobs == pytest.approx(local.logprobs, abs=1e-3)


def test_only_the_text_is_sent(server, monkeypatch):
    monkeypatch.setenv("DLM_WM_PROXY_API_KEY", API_KEY)
    sent = []
    for wm in toy_key(1), toy_key(2):
        assert not wm.detect(answer(None, 100), proxy=server.url)
        sent.append([vars(each) for each in server.requests])
        server.requests.clear()
    assert sent[0] == sent[1]
    assert sent[0][-1]["body"]["prompt"][-100:] == toy_key().fingerprint.vocabulary.encode(answer(None, 100))
    assert {each["headers"]["Authorization"] for each in sent[0]} == {f"Bearer {API_KEY}"}


def logprobs_changed(change):
    def spoil(status, reply):
        for choice in reply.get("choices", ()):
            choice["logprobs"] = change(choice["logprobs"])
        return status, reply

    return spoil


def slow(status, reply):
    time.sleep(0.5)
    return status, reply


FAULTS = {
    "timeout": ({"spoil": slow}, "did not answer in 0.2 seconds"),
    "access": ({"spoil": lambda *_: (401, {"error": f"Bad key {API_KEY[:9]}"})}, "Check the API key"),
    "busy": ({"spoil": lambda *_: (503, {"detail": f"Busy, {API_KEY}"})}, "HTTP 503: Busy, ***"),
    "error under 200": ({"spoil": lambda *_: (200, {"error": {"message": "No."}})}, "200: No"),
    "redirect": ({"spoil": lambda *_: (307, b"")}, "final URL"),
    "wrong route": ({"spoil": lambda *_: (404, b"<html>")}, "ends in /v1"),
    "a web page": ({"spoil": lambda *_: (200, b"<html>")}, "not answer in JSON"),
    "context": ({"context": 50}, "over its context"),
    "cut off": ({"missing_bytes": 9}, "cut short"),
    "no logprobs": ({"spoil": logprobs_changed(lambda _: None)}, "every token"),
    "no echo": ({"spoil": logprobs_changed(lambda found: {k: v[-1:] for k, v in found.items()})}, "every token"),
    "truncated": ({"spoil": logprobs_changed(lambda found: {k: v[:50] for k, v in found.items()})}, "every token"),
    "nulls": ({"spoil": logprobs_changed(lambda found: found | {"token_logprobs": [None] * 999})}, "every token"),
    "NaN": ({"spoil": logprobs_changed(lambda found: found | {"token_logprobs": [np.nan] * 999})}, "every token"),
    "other ids": ({"spoil": logprobs_changed(lambda found: found | {"tokens": ["token_id:9"] * 999})}, "tokenizer"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_an_error_and_never_a_verdict(server, fault, monkeypatch):
    monkeypatch.setenv("DLM_WM_PROXY_API_KEY", API_KEY)
    wm, (changes, cause) = toy_key(), FAULTS[fault]
    proxy = load_proxy(server.url, [wm.fingerprint])
    proxy._client._timeout = 0.2 if fault == "timeout" else 60
    vars(server).update(changes)
    with pytest.raises(ProxyError) as caught:
        wm.detect(answer(None, 100), proxy=proxy)
    assert cause in str(caught.value)
    assert API_KEY[:9] not in str(caught.value)


def test_one_text_over_the_context_does_not_spoil_the_others(server, cli, toy_file, tmp_path):
    server.context = 150
    for name, length in ("a", 200), ("b", 100):
        (tmp_path / name).write_text(answer(None, length))
    run = cli("detect", "--key", toy_file, "--json", "--proxy", server.url, tmp_path / "a", tmp_path / "b")
    assert (run.code, [row["watermarked"] for row in run.rows]) == (2, [None, False])
    assert "over its context" in run.rows[0]["error"]


@pytest.mark.parametrize("by_id", [True, False])
def test_a_server_with_another_tokenizer_is_refused(server, by_id):
    server.by_id = by_id
    server.tokenizer = Tokenizer.from_file(f"{save_tokenizer(['The', *WORDS[:-1]])}/tokenizer.json")
    with pytest.raises(ProxyError, match="tokenizer is not the key's"):
        toy_key().detector(proxy=server.url)


def test_a_server_that_is_not_running_is_an_error():
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        with pytest.raises(ProxyError, match="cannot be reached"):
            toy_key().detector(proxy=f"http://127.0.0.1:{unlistening.getsockname()[1]}")


def test_the_url_can_be_typed_in_several_ways(server):
    for url in server.url + "/", server.url.removesuffix("/v1"), server.url + "/chat/completions":
        toy_key().detector(proxy=url)
    assert {each.path for each in server.requests} == {"/v1/models", "/v1/completions"}
    for url, cause in [
        (server.url.replace("//", "//me:hunter2@"), "no user, password or query"),
        (server.url + "?key=hunter2", "no user, password or query"),
        (server.url.removeprefix("http://"), "begins with http"),
        (server.url.replace("/v1", "x"), "no server's address"),
        ("http://", "no server's address"),
    ]:
        with pytest.raises(WatermarkError, match=cause) as caught:
            toy_key().detector(proxy=url)
        assert "hunter2" not in str(caught.value)


def test_the_model_is_chosen_among_those_served(server):
    def chosen(models, url=server.url):
        server.models = models
        toy_key().detector(proxy=url)
        return server.requests[-1].body["model"]

    assert chosen([{"id": "adapter", "parent": "base"}, {"id": "base"}]) == "base"
    assert chosen([{"id": "a", "root": "x"}, {"id": "b", "root": toy_key().key.model}]) == "b"
    assert chosen([{"id": "a"}, {"id": "org/b"}], server.url + "#org/b") == "org/b"
    with pytest.raises(ProxyError, match="serves 'a', 'b'"):
        chosen([{"id": "a"}, {"id": "b"}])


@pytest.mark.filterwarnings("ignore:The proxy reads without")  # offline, it is unknown that GPT-2 has none
@pytest.mark.parametrize("name", [CHAT, GPT2])
def test_prompts_are_encoded_as_transformers_does_it(name):
    ours, theirs = PromptEncoder(load_vocabulary(name), Sampling()), transformers.AutoTokenizer.from_pretrained(name)
    for prompt in ["Hello,\nthere. \ud800", *[CONVERSATION] * (name == CHAT)]:
        assert ours.encode(prompt) == encode_prompt(theirs, prompt, True, None)
    assert ours.start_token == theirs.bos_token_id


def test_detection_through_a_server_needs_no_torch(server, toy_file, tmp_path):
    (tmp_path / "text").write_text(answer(toy_key(), 300))
    program = "import sys; sys.modules.update(torch=None, transformers=None); from dlm_wm.cli import main; main()"
    command = [sys.executable, "-c", program, "detect", "--key", toy_file, "--json", tmp_path / "text", "--proxy"]
    served, local = (subprocess.run([*command, each], capture_output=True, text=True) for each in (server.url, "auto"))
    assert json.loads(served.stdout)["identity"] == hex(IDENTITY)
    assert json.loads(served.stdout)["weighted"]
    assert (local.returncode, "pip install" in local.stderr) == (2, True)
