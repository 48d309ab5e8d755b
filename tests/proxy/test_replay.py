"""Reading a format 3 text with a causal model: what it gains, and that it raises no false alarm."""

import numpy as np
import pytest
import torch
import transformers
from scipy import stats

from dlm_wm import WatermarkError
from dlm_wm.detect.calibration import EDITED, WRITER, calibration_along
from dlm_wm.detect.replay import Hints, replay, scored_pairs
from dlm_wm.detect.text.predictions import NO_TOKEN, Predictions
from dlm_wm.proxy import load_proxy, progress
from dlm_wm.proxy.spellings import translated
from dlm_wm.scheme.levels import CHANCES, DEFAULT_TABLE, UNITS_PER_BIT
from tests.proxy.evidence import known_evidence
from tests.proxy.toys import IDENTITY, SPECIAL, WORDS, answer, save_tokenizer, toy_key, writer
from tests.synthetic import CHAT, GPT2, key


def evidence(text, wm=None, proxy=None, **hints):
    wm = wm or toy_key()
    return known_evidence(wm, encoded(text), IDENTITY, load_proxy(proxy, [wm.fingerprint]), **hints)


def encoded(text):
    return np.array(toy_key().fingerprint.vocabulary.encode(text))


class Remembering:
    """The writer as a proxy, which works out each text's probabilities once and counts its calls."""

    def __init__(self):
        self.batches, self._known = [], {}

    def predict(self, vocabulary, texts, hints):
        self.batches.append(len(texts))
        for ids in texts:
            if ids.tobytes() not in self._known:
                (self._known[ids.tobytes()],) = load_proxy(writer().folder).predict(vocabulary, [ids], [Hints()])
        return [self._known[ids.tobytes()] for ids in texts]


@pytest.mark.parametrize("context", [1, 2])
def test_the_writer_names_a_text_that_the_key_alone_does_not(context):
    wm = toy_key(context=context)
    text = answer(wm, 300)
    assert wm.detect(text).identity is None
    found = wm.detect(text, proxy="auto")
    assert (found.identity, found.weighted) == (IDENTITY, True)
    assert evidence(text, wm, proxy="auto") > 1.7 * evidence(text, wm)


def test_a_proxy_is_believed_less_only_where_it_predicts_the_text_badly():
    excess = np.repeat([0.0, 2.0, np.nan], 300)
    along = np.array(calibration_along(excess))
    assert along[:, 100] == pytest.approx(WRITER)
    assert along[:, 450] == pytest.approx(EDITED)
    assert np.isfinite(along).all()


def test_what_the_investigator_knows_adds_evidence():
    prompt = " ".join(WORDS[:5])
    text = answer(toy_key(), 150, prompt)
    assert evidence(text, proxy="auto", prompt=prompt) > 1.3 * evidence(text, proxy="auto")
    hot = answer(toy_key(), 150, temperature=2.5)
    assert evidence(hot, proxy="auto", temperature=2.5) > 1.05 * evidence(hot, proxy="auto")


def test_a_sibling_with_another_tokenizer_gives_the_same_evidence():
    order = np.concatenate([np.arange(len(SPECIAL)), len(SPECIAL) + np.arange(len(WORDS))[::-1]])
    folder, sibling = save_tokenizer(WORDS[::-1]), transformers.AutoModelForCausalLM.from_pretrained(writer().folder)
    for layer in sibling.lm_head, sibling.transformer.wte:
        layer.weight = torch.nn.Parameter(layer.weight[order])
    sibling.save_pretrained(folder)
    text = answer(toy_key(), 300)
    assert evidence(text, proxy=folder) == pytest.approx(evidence(text, proxy="auto"), abs=0.5)


def test_only_tokens_that_both_tokenizers_cut_alike_get_a_prediction():
    source, target = (key(model=name).fingerprint.vocabulary for name in (GPT2, CHAT))
    text = "In 1999 it rained"
    ours, theirs = (each.tokenizer.encode(text) for each in (source, target))
    options = [source.encode(each)[0] for each in (" snow", " 1999")]
    given = Predictions(-np.arange(len(ours)), np.tile(options, (len(ours), 1)), np.zeros((len(ours), 2)))
    given = given._replace(written=given.written.astype(float))
    found = translated(given, source, np.array(ours.offsets)[:, 1], target, np.array(theirs.offsets)[:, 1])
    known = {target.decode([token]): -at for token, at in zip(theirs.ids, found.written, strict=True) if at <= 0}
    assert (known["In"], known[" it"], "9" in known) == (0, 2, False)
    assert found.tokens[0].tolist() == [*target.encode(" snow"), NO_TOKEN]


def test_a_proxy_that_only_weighs_serves_format_3_too():
    class FirstPart:
        def weigh(self, whole):
            return np.arange(len(text)), np.full(len(text), 7)

    text = answer(toy_key(), 150, temperature=2.5)
    diluted = " ".join([text, *np.random.default_rng(0).choice(WORDS, 1500)])
    assert evidence(diluted, proxy=FirstPart()) > 1.5 * evidence(diluted)


def test_the_false_positive_rate_holds_on_the_proxys_own_text():
    proxy, words = Remembering(), answer(None, 60).split()
    text = " ".join(words + words[10:30])  # repeats give one pair several tables
    keys = (toy_key.__wrapped__(seed, bits=0) for seed in range(200))
    found = [wm.detect(text, spans=False, proxy=proxy, fpr=1e-3) for wm in keys]
    p_values = np.array([each.p_value for each in found if each.weighted])
    for alpha in 0.3, 0.1, 0.02:  # the proxy's test has half of the budget
        assert stats.binom.sf((p_values <= alpha).sum() - 1, len(found), alpha / 2) > 1e-3
    assert (p_values <= 0.3).sum() > 0.05 * len(found)


def test_the_proxy_reads_only_what_the_key_alone_did_not_name_and_in_one_batch():
    proxy, wm = Remembering(), toy_key()
    texts = [answer(wm, 150, temperature=2.5), answer(wm, 300), answer(None, 100), ""]
    assert [found.identity for found in wm.detector(proxy=proxy).many(texts)] == [IDENTITY, IDENTITY, None, None]
    assert proxy.batches == [2]


def tables_at(text, place, logprobs, written=None):
    """The tables by pair, where the proxy is sure of every token but one. The text follows 20 other words."""
    wm, ids = toy_key(), encoded(" ".join(WORDS[100:120]) + " " + text)
    tokens, values = np.column_stack([ids, np.full((len(ids), 2), NO_TOKEN)]), np.tile([0, -50, -50.0], (len(ids), 1))
    own, place = np.zeros(len(ids)), place + 20
    tokens[place], values[place] = encoded(" ".join(logprobs)), list(logprobs.values())
    own[place] = logprobs[text.split()[place - 20]] if written is None else written
    scored = scored_pairs(wm.fingerprint, ids, Predictions(own, tokens, values))
    spell = wm.fingerprint.vocabulary.decode
    entries = zip(scored.context.tolist(), scored.successor.tolist(), scored.table, scored.last, strict=True)
    return {spell([a, b]): scored.tables[row] for a, b, row, last in entries if last == place}


def test_a_written_token_scores_high_levels_and_a_passed_over_one_low_levels():
    tables = tables_at("bab bad", 1, {"bag": -0.5, "bad": -1.0, "bak": -20})
    assert tables.keys() == {"bab bad", "bab bag"}
    assert (np.diff(tables["bab bad"]) >= 0).all()
    assert (np.diff(tables["bab bag"]) <= 0).all()
    for table in tables.values():
        assert np.ptp(table) > 2 * UNITS_PER_BIT
        assert 2.0 ** (table / UNITS_PER_BIT) @ CHANCES == pytest.approx(1, abs=0.05)


def test_what_was_no_keyed_draw_is_not_scored():
    choice = {"bag": -0.5, "bad": -1.0, "bak": -20}
    assert tables_at("bab bad bab bad", 3, choice).keys() == {"bab bag"}
    assert tables_at("bab bag bab bad", 3, choice).keys() == {"bab bad"}
    assert not tables_at("bab bal", 1, choice, written=-30)  # an edit
    for logprobs in choice, dict.fromkeys(choice, np.nan):
        assert (tables_at("bab bal", 1, logprobs, written=np.nan)["bab bal"] == DEFAULT_TABLE).all()


@pytest.mark.parametrize("proxy", ["auto", "length"])
def test_odd_texts_are_read(proxy):
    wm = toy_key()
    texts = [np.array(ids, np.int64) for ids in ([], [9], [0, 1, 2], [9, -5, 10**9, 10, 11], [9] * 1200)]
    results = replay(load_proxy(proxy, [wm.fingerprint]), wm.fingerprint, texts, [Hints()] * len(texts))
    assert [len(each.last) for each in results[:3]] == [0, 0, 0]
    assert all((np.diff(each.last) >= 0).all() and len(each.table) == len(each.context) for each in results)


def test_a_long_text_is_read_in_chunks_that_report_progress(monkeypatch):
    monkeypatch.setattr("dlm_wm.proxy.local._LOGITS_AT_ONCE", 1)
    ids, shares, vocabulary = encoded(" ".join(WORDS * 2)), [], toy_key().fingerprint.vocabulary
    with progress.reporting_to(shares.append):
        (found,) = load_proxy(writer().folder).predict(vocabulary, [ids], [Hints("bab")])
    assert len(found.written) == len(ids)
    assert len(shares) == 3
    opening = encoded("<s><user> bab <bot>").tolist()
    start = 509 - 509 // 4  # the second chunk: the opening leaves 509 of the model's 512 places, and one is no input
    logits = writer().network(torch.tensor([opening + ids[start:600].tolist()])).logits[0, -1]
    assert found.written[600] == pytest.approx(float(logits.log_softmax(0)[ids[600]]), abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"temperature": -1}, "temperature must be"),
        ({"temperature": "hot"}, "temperature must be"),
        ({"prompt": 5}, "not int"),
        ({"prompt": ["a", "b"]}, "chat messages"),
        ({"prompt": "a", "proxy": None}, "proxy"),
    ],
)
def test_bad_hints_are_refused(options, cause):
    with pytest.raises(WatermarkError, match=cause):
        toy_key().detector(**{"proxy": "auto"} | options)


def test_running_out_of_memory_is_an_error_that_says_what_to_do(monkeypatch):
    def full(*_):
        raise torch.OutOfMemoryError

    monkeypatch.setattr("dlm_wm.proxy.local.predictions_of", full)
    with pytest.raises(WatermarkError, match="out of memory"):
        toy_key().detect(answer(None, 100), proxy="auto")


def test_auto_needs_one_model():
    with pytest.raises(WatermarkError, match="one model"):
        toy_key().detector(key(model=GPT2), proxy="auto")
