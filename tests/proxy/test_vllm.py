"""A real `vllm serve` as the proxy, with our plugin on. scripts/test-engines runs this."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dlm_wm.detect.text.predictions import Hints, ProxyError
from dlm_wm.proxy import load_proxy
from tests.serving.vllm.server import SMOLLM2, essay, serving
from tests.synthetic import GPT2, human_words, key

pytestmark = pytest.mark.skipif(os.environ.get("TEST_ENGINE") != "server", reason="needs vLLM")
API_KEY, IDENTITIES = "a-test-s-api-key", (11, 12, 13, 14)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proxy")
    key(model=SMOLLM2).save(folder / "key.json")
    settings = {"KEY": folder / "key.json", "IDENTITY": 7, "ALLOW": "identity", "PACE": 0}
    with serving(SMOLLM2, folder / "log", settings, "--api-key", API_KEY) as server:
        yield server


@pytest.fixture(autouse=True)
def api_key(monkeypatch):
    monkeypatch.setenv("DLM_WM_PROXY_API_KEY", API_KEY)


def test_the_server_names_what_the_model_in_the_process_does(server):
    def write(identity):
        fields = {"vllm_xargs": {"dlm_wm_identity": identity}, "min_tokens": 220}
        options = {"temperature": 0.7, "seed": identity, "max_tokens": 220, "extra_body": fields}
        client = server.client.with_options(api_key=API_KEY)
        return client.chat.completions.create(model="model", messages=essay(identity), **options).choices[0].message

    with ThreadPoolExecutor(len(IDENTITIES)) as pool:
        wm, texts = key(model=SMOLLM2), [message.content for message in pool.map(write, IDENTITIES)]
    plain, served, local = (wm.detector(proxy=each).many(texts) for each in (None, server.url, "auto"))
    for name, results in ("no proxy", plain), ("served", served), ("local", local):
        print(f"\n{name}:", *(f"{each.identity} ({each.evidence:.1f} bits)" for each in results))
    assert [each.identity for each in served] == [each.identity for each in local] == list(IDENTITIES)
    assert any(each.weighted for each in served)
    assert [each.evidence for each in served] == pytest.approx([each.evidence for each in local], abs=1)


def test_the_plugin_leaves_the_probabilities_unmarked(server):
    fingerprint = key(model=SMOLLM2).fingerprint
    ids = np.array(fingerprint.vocabulary.encode(human_words(40) + "\n\nCafé 😀"))
    served, local = (
        load_proxy(each, [fingerprint]).predict(fingerprint.vocabulary, [ids], [Hints("Go on.")])[0]
        for each in (server.url, "auto")
    )
    assert served.written == pytest.approx(local.written, abs=0.01)
    assert served.logprobs == pytest.approx(local.logprobs, abs=0.01)


def test_its_refusals_are_clear_errors(server, monkeypatch):
    with pytest.raises(ProxyError, match="over its context"):
        key(model=SMOLLM2).detect(human_words(1200), proxy=server.url)
    with pytest.raises(ProxyError, match="tokenizer is not the key's"):
        key(model=GPT2).detector(proxy=server.url)
    monkeypatch.delenv("DLM_WM_PROXY_API_KEY")
    with pytest.raises(ProxyError, match="DLM_WM_PROXY_API_KEY"):
        key(model=SMOLLM2).detector(proxy=server.url)
