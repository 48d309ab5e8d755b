"""dlm-wm check."""

import json

import pytest
import torch
from transformers import GPT2Config, GPT2LMHeadModel

from dlm_wm import Watermark
from dlm_wm.generation.checkup import _PROBE
from tests.synthetic import EOS, GPT2, MASK, ROBERTA, Toy, key

QUICK = {"tokens_per_step": 8, "temperature": 0}


@pytest.fixture(scope="module")
def wm():
    return key(colors=8)  # as a chat model's key has


def test_the_length_that_it_names_is_enough_and_a_third_of_it_is_not(wm):
    model, options = Toy(), QUICK | {"pace": 0.75}
    report = wm.check(model, **options)
    assert (bool(report), report.profile, report.loop, report.verified, report.advice) == (
        True,
        "roberta",
        "masked",
        2,
        (),
    )
    assert report.evidence_per_token == pytest.approx(
        wm.detect(report.texts[0], identity=0xC0FFEE).evidence / 128, rel=0.2
    )
    assert f"about {report.tokens_needed} tokens" in report.summary

    def read(length):
        return sum(wm.verify(" ".join(text.split()[:length]), 0xC0FFEE) for text in report.texts)

    assert (read(report.tokens_needed), read(report.tokens_needed // 3)) == (2, 0)


def test_a_key_of_0_bits_needs_less_text(wm):
    presence, identity = (each.check(Toy(), "This", **QUICK) for each in (key(bits=0, colors=8), wm))
    assert 0 < presence.tokens_needed < identity.tokens_needed


def test_a_model_that_leaves_no_choice(wm):
    report = wm.check(Toy(choices=1), prompts="This", **QUICK)
    assert (bool(report), report.tokens_needed) == (False, None)
    assert "does NOT get in" in report.summary
    assert "sure of its tokens" in report.summary


def test_a_trial_that_is_only_too_short_does_not_blame_the_model(wm):
    slow = wm.check(Toy(), pace=0.15, **QUICK)
    assert (bool(slow), slow.verified < 2, slow.tokens_needed > 128) == (True, True, True)
    assert slow.advice[0].startswith("To read shorter texts")
    assert wm.check(Toy(), length=1).advice == ("These texts are short. Try a greater --length.",)


def test_a_model_that_ends_at_once_or_repeats_itself(tmp_path):
    (tmp_path / "own.toml").write_text(f"end_ids = [{EOS}]\n[sampling]\nrepeat_penalty = 0.0\n")
    wm, model = key(profile=tmp_path / "own.toml"), Toy(choices=1)
    model.tokens[:] = 713
    assert "repeat themselves" in wm.check(model, "This", length=32, **QUICK).summary
    model.tokens[6:] = EOS
    assert "ended early" in wm.check(model, "This", **QUICK).summary


def test_a_profile_with_the_wrong_shift(wm):
    model, known = Toy(shifted=True), torch.tensor(wm.fingerprint.vocabulary.encode(_PROBE))
    model.tokens[: len(known), 0], model.scores[: len(known), 0] = known, 9
    assert "shifted = true" in wm.check(model, "This", length=8, **QUICK).summary


def test_a_model_that_fails_says_where(wm):
    class Broken(Toy):
        def forward(self, input_ids, **options):
            raise RuntimeError("no kernel image")

    report = wm.check(Broken())
    assert not report
    assert all(part in report.summary for part in ("roberta", f"mask id {MASK}", "test_check.py", "no kernel image"))


def test_the_command(cli, key_file, monkeypatch, tmp_path):
    def run(model, *arguments):
        monkeypatch.setattr("dlm_wm.generation.generator.load_network", lambda *_: model)
        return cli("check", "--key", key_file, "--tokens-per-step", 8, "--prompt", "This", *arguments)

    good, bad = run(Toy(), "--json"), run(Toy(choices=1), "--length", 16)
    assert (good.code, good.rows[0]["marked"], bad.code) == (0, True, 1)
    assert "our masked-diffusion sampler" in bad.out
    assert "NAME=VALUE" in run(Toy(), "--chat-option", "thinking").err
    monkeypatch.undo()

    (tmp_path / "config.json").write_text(json.dumps({"model_type": "sdar"}))
    Watermark.create(tmp_path, tokenizer=ROBERTA).save(tmp_path / "sdar.json")
    failed = cli("check", "--key", tmp_path / "sdar.json")
    assert failed.code == 2
    assert "Profile:  sdar" in failed.out
    assert "--trust-remote-code" in failed.out


def test_a_free_mark_gives_both_lengths_and_a_fair_regret():
    torch.manual_seed(0)
    model = GPT2LMHeadModel(
        GPT2Config(n_embd=8, n_layer=1, n_head=1, tie_word_embeddings=False, initializer_range=0.5)
    ).eval()
    report = key(model=GPT2).check(model, length=48, temperature=0.7, top_k=8, pace=0)
    assert report.regret == pytest.approx(report.fair_regret, rel=0.25)
    assert report, report.summary
    assert 0 < report.tokens_needed_with_model <= report.tokens_needed
    assert f"(detect --proxy) needs about {report.tokens_needed_with_model}." in report.summary


def test_pace_0_at_temperature_0_says_why_nothing_got_in():
    report = key(key_format=3, colors=8).check(Toy(), "This", length=32, pace=0, **QUICK)
    assert not report
    assert "at temperature 0 that is nothing" in report.summary
