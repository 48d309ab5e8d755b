"""Plans under key format 3, against the real detector."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import dlm_wm
from dlm_wm.analysis.planning import Sample, plan_from_samples
from tests.synthetic import CHAT, ROBERTA, drawn_ids, key, words

TRIALS, CONFIDENCE = 30, 0.85
CHOICES = (1, 1, 3, 8, 20)  # more than a chat model has, so that the texts are short


@cache
def samples(wm):
    return [wm.fingerprint.vocabulary.decode(drawn_ids(wm, 1, 1500, CHOICES, seed=100))]


@pytest.mark.parametrize(("bits", "substitutions"), [(32, 0), (64, 0), (32, 0.15)])
def test_the_planned_length_is_enough_and_two_thirds_of_it_is_not(bits, substitutions):
    wm, rng = key(key_format=3, bits=bits, colors=8), np.random.default_rng(0)
    tokens = wm.plan(samples(wm), confidence=CONFIDENCE, substitutions=substitutions).tokens
    texts = np.array([drawn_ids(wm, seed, tokens, CHOICES, seed) for seed in range(TRIALS)])
    texts = np.where(rng.random(texts.shape) < substitutions, rng.choice(words(wm), texts.shape), texts)
    detector = wm.detector()

    def named(length):
        return sum(detector(ids[:length]).identity == seed for seed, ids in enumerate(texts))

    assert stats.binom.cdf(named(tokens), TRIALS, CONFIDENCE) > 0.05
    assert named(2 * tokens // 3) < CONFIDENCE * TRIALS


def test_the_error_rate_alone_gives_nearly_the_same_plan():
    wm = key(key_format=3, bits=32, colors=8)
    measured = wm.plan(samples(wm))
    assert dlm_wm.plan(32, measured.measured_error_rate, key_format=3).pairs == pytest.approx(measured.pairs, rel=0.2)


def test_with_no_key_the_colors_are_those_that_keygen_would_choose():
    def pairs(**options):
        return dlm_wm.plan(32, 0.6, key_format=3, **options).pairs

    assert pairs() == pairs(colors=key(model=CHAT).key.layout.colors)
    assert pairs(model=ROBERTA) == pairs(colors=key(colors=None).key.layout.colors) < pairs()


def test_three_times_the_evidence_takes_about_a_third_of_the_text():
    layout, sample = key(key_format=3, colors=8).key.layout, Sample(300, 230, 260, 70, 50, 150)
    both = plan_from_samples(layout, [sample], confidence=0.9)
    assert both.tokens / both.tokens_with_model == pytest.approx(3, rel=0.15)
    assert plan_from_samples(layout, [sample], confidence=0.9, deletions=0.1).tokens_with_model is None


def test_the_command_gives_both_lengths(cli, tmp_path):
    wm = key(key_format=3, bits=32, colors=8)
    wm.save(tmp_path / "key.json")
    (tmp_path / "sample.txt").write_text(samples(wm)[0])
    command = "plan", "--key", tmp_path / "key.json", tmp_path / "sample.txt"
    (row,) = cli(*command, "--proxy", "length", "--json").rows
    assert 0 < row["tokens_with_model"] <= row["tokens"]
    assert "add --proxy auto" in cli(*command).out
    assert "sample texts" in cli("plan", "--error-rate", 0.5, "--proxy", "auto").err
