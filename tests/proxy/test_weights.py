"""Proxies that weigh the written pairs, as they do for keys of formats 1 and 2."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from scipy import stats

from dlm_wm import Watermark, WatermarkError
from dlm_wm.detect.text.readings import Reading, as_written, cleaned
from dlm_wm.detect.text.weights import spelled, token_weights
from dlm_wm.proxy import load_proxy
from dlm_wm.scheme.identity import to_fragments
from dlm_wm.scheme.key import Key
from tests.detect.passages import format_1_key
from tests.synthetic import GPT2, ROBERTA, human_words, key, overlap, words

RELEASE = json.loads((Path(__file__).parents[1] / "data/release-v1.json").read_text())
BERT = "google-bert/bert-base-uncased"


def marked_in_long_words(wm, identity, count, seed=0):
    """Every long word holds. Between them come short ones, which hold by chance."""
    rng, fingerprint, pool = np.random.default_rng(seed), wm.fingerprint, words(wm)[:4000]
    letters = np.array([len(fingerprint.vocabulary.decode([token])) - 1 for token in pool.tolist()])
    long, values, ids = pool[letters >= 8], to_fragments(wm.key, [identity])[0], []
    for _ in range(count):
        ids += rng.choice(pool[letters == 2], 4).tolist()
        demand = fingerprint.points(fingerprint.classes(np.array(ids[-1:]))).demands(values)
        ids.append(int(rng.choice(long[fingerprint.colors(fingerprint.classes(long)) == demand])))
    return fingerprint.vocabulary.decode(ids)


@pytest.mark.parametrize("make", [partial(key, key_format=2), format_1_key])
def test_weights_find_what_the_plain_count_misses(make):
    wm = make(colors=8)
    passage = marked_in_long_words(wm, 9, 50)
    text = f"{human_words(400)}\n\n{passage}\n\n{human_words(400, 400)}"
    assert not wm.detect(text)
    for options in {}, {"identity": 9}, {"candidates": range(40)}:
        found = wm.detect(text, proxy="length", **options)
        assert (found.identity, found.weighted) == (9, True)
        assert overlap(found.spans[0], text, passage) > 0.8
    assert wm.detect(text.replace(passage, passage.upper()), proxy="length").identity == 9
    assert wm.detect(text, proxy="length", identity=8).another_identity


def test_the_p_value_holds_with_weights():
    text = human_words(50) + " Unbelievable complications, unbelievable developments, complications." * 6
    keys = (key.__wrapped__(seed, bits=2, colors=4, salt_bits=0, key_format=2) for seed in range(800))
    found = [wm.detect(text, identity=2, spans=False, proxy="length", fpr=0.5) for wm in keys]
    weighted = np.array([each.p_value for each in found if each.weighted])
    for alpha in 0.3, 0.1, 0.01:  # the weighted test has half of the budget
        assert stats.binom.sf((weighted <= alpha).sum() - 1, len(found), alpha / 2) > 1e-3
    assert (weighted <= 0.3).sum() > 0.05 * len(found)


def test_a_language_model_adds_evidence():
    wm = Watermark(Key.from_json(json.dumps(RELEASE["key"])))
    found = wm.detect(RELEASE["text"], proxy=GPT2)
    assert (found.identity, found.weighted) == (0xC0FFEE, True)
    assert found.evidence > 1.1 * wm.detect(RELEASE["text"]).evidence
    assert wm.detect(wm.fingerprint.vocabulary.encode(RELEASE["text"]), proxy=GPT2).p_value == found.p_value


def test_a_text_longer_than_the_window_is_read_in_overlapping_windows(tmp_path):
    torch.manual_seed(0)
    network = transformers.GPT2LMHeadModel(transformers.GPT2Config(n_positions=16, n_embd=8, n_layer=1, n_head=1))
    tokenizer = transformers.AutoTokenizer.from_pretrained(GPT2)
    for each in network.eval(), tokenizer:
        each.save_pretrained(tmp_path)
    text = human_words(60)
    ids, (places, gaps) = tokenizer.encode(text), load_proxy(tmp_path).measure(text)
    assert "".join(text[at] for at in places) == "".join(tokenizer.decode([token]).strip()[0] for token in ids)
    for at, start in (0, 0), (15, 0), (16, 12), (27, 12), (28, 24):
        logits = network(torch.tensor([[tokenizer.bos_token_id, *ids[start:at]]])).logits[0, -1].detach().numpy()
        assert gaps[at] == pytest.approx(np.delete(logits, ids[at]).max() - logits[ids[at]], abs=1e-4)
    for odd in "", " \n", "😀中\x00<|endoftext|>" * 9:
        assert len({len(each) for each in load_proxy(tmp_path).weigh(odd)}) == 1


@pytest.mark.parametrize("model", [ROBERTA, BERT])
def test_weights_land_on_the_keys_own_tokens(model):
    def weigh(text):
        return np.array([text.lower().index(part) for part in ("cat", "at", "home")]), np.array([3, 99, 5])

    vocabulary, text = key(model=model).fingerprint.vocabulary, "It’s\u200b a  c\u200bat, and isn't\r\nhome."
    reading = cleaned(as_written(text))
    ids, offsets = reading.tokens(vocabulary)
    for source in (reading, offsets), spelled(vocabulary, ids):
        weights = token_weights(weigh, *source)
        weighed = {vocabulary.decode([token]).strip(): w for token, w in zip(ids.tolist(), weights, strict=True) if w}
        assert weighed == {"cat": 7, "home": 5}
    assert spelled(vocabulary, np.array([-1, 10**9]))[0] == Reading("")


@pytest.mark.parametrize(
    ("proxy", "cause"), [(ROBERTA, "no causal"), ("", "is empty"), ("./absent", "no such folder"), (5, "not int")]
)
def test_what_is_no_proxy_is_refused(proxy, cause):
    with pytest.raises(WatermarkError, match=cause):
        key(colors=8, key_format=2).detector(proxy=proxy)


def test_the_commands_take_a_proxy(cli, tmp_path):
    wm, out = key(colors=8, key_format=2), tmp_path / "rows.jsonl"
    wm.save(tmp_path / "key.json")
    (tmp_path / "text.txt").write_text(marked_in_long_words(wm, 9, 40))
    arguments = ["--key", tmp_path / "key.json", tmp_path / "text.txt"]
    assert [cli("detect", *arguments, *more).code for more in ([], ["--proxy", "length"])] == [1, 0]
    assert cli("scan", *arguments, "--out", out, "--workers", 1, "--proxy", "length").code == 0
    assert json.loads(out.read_text())["weighted"]
    assert "proxy" in cli("scan", *arguments, "--out", out).err
    assert "no causal" in cli("serve", *arguments[:2], "--proxy", ROBERTA).err


def test_the_length_proxy_imports_no_torch(key_file):
    program = (
        f"import sys, dlm_wm; dlm_wm.Watermark.load({str(key_file)!r}).detect({human_words(99)!r}, proxy='length')"
    )
    assert subprocess.run([sys.executable, "-c", f"{program}; sys.exit('torch' in sys.modules)"]).returncode == 0
