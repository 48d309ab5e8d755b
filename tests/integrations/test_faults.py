"""One test for each kind of fault that users of other watermarking tools have reported."""

import json
import math
import os
import subprocess
import sys

import diffusers
import pytest
import torch
import transformers

from dlm_wm import Watermark, WatermarkError, WatermarkWarning
from dlm_wm.scheme.key import Key
from tests.loops import blank, like_llada, with_hook
from tests.synthetic import EOS, GPT2, MASK, PAD, ROBERTA, WIDTH, Toy, human_words, key, marked_ids, marked_text

PROMPT = torch.tensor([[0, 713]])
QUICK = {"length": 64, "tokens_per_step": 4, "strength": 9, "seed": 0}


@pytest.fixture(scope="module")
def wm():
    return key(colors=8)  # as a chat model's key has


def test_logits_wider_than_the_tokenizer_and_ids_beyond_it(wm):
    tokens = like_llada(wm.wrap(Toy(width=WIDTH + 99), 1, strength=9), PROMPT, 64, 8)[0].tolist()
    assert wm.detect([each for token in tokens for each in (token, WIDTH + 5)]).identity == 1
    assert wm.generate("This", 1, model=Toy(width=WIDTH + 99), **QUICK).verified


def test_embedder_and_detector_cannot_disagree_silently(wm):
    with pytest.raises(WatermarkError, match="changed"):
        Key.from_json(json.dumps(json.loads(wm.key.to_json()) | {"context": 2}))
    with pytest.raises(WatermarkError, match="does not match"):
        Watermark(wm.key, tokenizer=GPT2)


def test_the_key_stream_depends_on_no_device_generator_or_process(wm, key_file):
    ids = marked_ids(wm, 1, 60, 0.8)
    program = f"import sys; sys.modules['torch'] = None; import dlm_wm; print(dlm_wm.Watermark.load({str(key_file)!r})"
    command = [sys.executable, "-c", f"{program}.detect({ids}).p_value)"]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": "7"})
    assert float(printed) == wm.detect(ids).p_value < 1e-12


def test_a_prompt_is_not_scored_as_if_generated(wm):
    prompt = marked_text(wm, 1, 100, rate=1)
    with pytest.warns(WatermarkWarning):
        assert not wm.generate(prompt, 1, model=Toy(), length=4).verified
    assert wm.generate(prompt, 2, model=Toy(), **QUICK | {"strength": None, "pace": 1.6}).verified


def test_verified_speaks_of_the_text_not_of_the_generated_tokens(wm):
    model, vocabulary = Toy(), wm.fingerprint.vocabulary
    model.tokens = torch.tensor([vocabulary.encode(letter)[0] for letter in "abcdeghilmnoprstu"])  # they will merge
    model.tokens, model.scores = model.tokens.expand(1024, -1), torch.zeros(1024, len(model.tokens))
    with pytest.warns(WatermarkWarning):
        result = wm.generate("This", 1, model=model, length=64, strength=99, protect=False, repeat_penalty=0, seed=0)
    assert wm.detect(result.tokens, identity=1).evidence > wm.detect(result.text, identity=1).evidence + 15
    assert not result.verified


@pytest.mark.parametrize("temperature", [0.5, 2.0])
def test_the_strength_is_the_one_asked_for_after_temperature_and_top_k(temperature):
    wm = key(colors=8, key_format=2)
    (first, second), failing = marked_ids(wm, 1, 2, rate=1), marked_ids(wm, 1, 2, rate=0)[1]
    scores = torch.full((1, WIDTH), -30.0).index_put((torch.tensor(0), torch.tensor([second, failing])), torch.ones(2))
    scores[0, second] = 0

    def odds(top_k):
        processor = wm.logits_processor(1, strength=1, temperature=temperature, top_k=top_k, protect=False, salt=0)
        shares = (processor(torch.tensor([[first]]), scores) / temperature).softmax(-1)[0]
        return float(shares[second] / shares[failing])

    assert odds(2) == pytest.approx(math.exp(-1 / temperature) * wm.key.layout.colors, rel=1e-3)
    assert odds(1) == 0


def test_the_samplers_random_numbers_are_left_alone(wm):
    model, hook = Toy(), wm.hook(1, "hybrid")
    state = torch.get_rng_state()
    with_hook(model, hook, PROMPT, length=12, temperature=0)
    assert torch.equal(state, torch.get_rng_state())


def test_settings_that_embed_nothing_are_not_accepted_silently(wm):
    with pytest.warns(WatermarkWarning, match="no mark"):
        wm.hook(1, strength=0)
    for settings in ({"strength": -1}, {"pace": -1}, {"strenght": 2}):
        with pytest.raises(WatermarkError):
            wm.hook(1, **settings)
    with pytest.raises(WatermarkError, match="colors"):
        key(colors=1)


def test_bfloat16_logits_and_a_detector_with_no_memory(wm):
    tokens, _ = with_hook(Toy(dtype=torch.bfloat16), wm.hook(1, strength=9), PROMPT, 64, 8, temperature=0)
    detector = wm.detector()
    first = detector(tokens[0]), detector(human_words(100))
    assert first[0].identity == 1
    assert (detector(tokens[0]), detector(human_words(100))) == first


def test_repeated_phrases_do_not_inflate_the_score(wm):
    phrase = marked_ids(wm, 1, 8, rate=1)
    assert wm.detect(phrase * 200, identity=1).evidence <= 8 * 5
    assert not wm.detect(phrase * 200)


def test_a_score_comes_with_a_threshold(wm):
    ids = marked_ids(wm, 1, 60, 0.8)
    p = wm.detect(ids, spans=False).p_value
    assert [wm.detect(ids, spans=False, fpr=fpr).watermarked for fpr in (p * 2, p / 2)] == [True, False]


def test_output_that_carries_no_mark_is_reported(wm):
    with pytest.warns(WatermarkWarning, match="too short or too predictable"):
        assert not wm.generate("This", 1, model=Toy(choices=1), temperature=0, **QUICK).verified


def test_one_identity_for_each_row(wm):
    results = wm.generate(["A", "B c d", "E"], [3, 1, 2], model=Toy(), batch_size=2, **QUICK)
    assert [wm.detect(each.text).identity for each in results] == [3, 1, 2]


@pytest.mark.filterwarnings("ignore:The identity cannot be read back")
def test_padding_and_a_tail_are_not_text(wm):
    hook, ids = wm.hook(1), marked_ids(wm, 1, 60, 0.8)
    canvas, attention = torch.tensor([[713, ids[0], ids[1], MASK]]), torch.tensor([[0, 1, 1, 0]])
    logits = Toy()(canvas).logits
    assert torch.equal(hook.bias(canvas, logits, attention_mask=attention), logits)
    assert hook.left[0, 1] == 0
    assert wm.detect([PAD] * 9 + ids + [PAD] * 9).p_value == wm.detect(ids).p_value

    pipeline = diffusers.LLaDA2Pipeline(Toy(), diffusers.BlockRefinementScheduler())
    output = wm.wrap(pipeline, 1, "refined", strength=2)(input_ids=PROMPT, gen_length=41, mask_token_id=MASK)
    assert output.sequences.shape == (1, 41)
    assert MASK not in output.sequences


def test_a_row_with_no_masks_left(wm):
    canvas = torch.tensor([[0, 713, 16, 10], [0, 713, MASK, MASK]])
    hook, logits = wm.hook([1, 2], "hybrid"), Toy()(canvas).logits
    assert torch.equal(hook.bias(canvas, logits)[0], logits[0])
    assert torch.equal(hook.commit(canvas, canvas.masked_fill(canvas == MASK, 16))[0], canvas[0])
    assert torch.equal(wm.hook(1).bias(canvas[:1], logits[:1]), logits[:1])


@pytest.mark.parametrize("temperature", [0, 1])
def test_end_of_text_and_newlines_do_not_flood_the_canvas(wm, temperature):
    canvas, blanks = blank(PROMPT, 64), torch.tensor([EOS, 50118])
    logits = Toy()(canvas).logits
    logits[..., blanks] = logits.amax(-1, keepdim=True) - 0.1
    biased = wm.hook(1, strength=5, temperature=temperature).bias(canvas, logits)
    assert (biased.softmax(-1)[..., blanks] <= logits.softmax(-1)[..., blanks] * 1.001).all()
    assert not torch.isin(biased.argmax(-1), blanks).any()
    assert math.isfinite(wm.hook(1).bias(canvas, logits.index_fill(2, blanks[:1], 1e4)).sum())


def test_the_mask_token_typed_into_a_prompt_stays_text(wm):
    seen = []

    class Watching(Toy):
        def forward(self, input_ids, **options):
            seen.append(wm.fingerprint.vocabulary.decode(input_ids[0].tolist()))
            return super().forward(input_ids)

    assert len(wm.generate("Say <mask> now", 1, model=Watching(), **QUICK).tokens) == 64
    assert all("<mask> now" in canvas for canvas in seen)


@pytest.mark.compat
def test_model_code_that_fails_under_this_transformers_names_the_extra_that_it_needs(tmp_path, monkeypatch):
    transformers.AutoTokenizer.from_pretrained(ROBERTA).save_pretrained(tmp_path)
    code = {"AutoConfig": "model.Config", "AutoModel": "model.Model"}
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "llada", "auto_map": code}))
    (tmp_path / "model.py").write_text("from transformers import SomethingThatWasRenamed\n")
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))
    with pytest.raises(WatermarkError, match="SomethingThatWasRenamed") as caught:
        Watermark.create(tmp_path).generate("Hi", 1, trust_remote_code=True)
    assert ('pip install ".[llada]"' in str(caught.value)) == transformers.__version__.startswith("5.")
