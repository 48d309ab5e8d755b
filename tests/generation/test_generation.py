import json
import shutil

import pytest
import torch
from transformers import AutoTokenizer

from benchmarks import cached_roberta
from dlm_wm import Watermark, WatermarkError
from dlm_wm.embed.logits import truncate
from dlm_wm.embed.policies import POLICIES
from dlm_wm.generation.generator import TextGenerator
from dlm_wm.inference.prompts import encode_prompt
from dlm_wm.loading.profiles import find_profile, shipped
from dlm_wm.loading.tokenizers import load_vocabulary
from tests.synthetic import EOS, GPT2, MASK, ROBERTA, Toy, key

PROMPT = "The city council voted on Tuesday to close the old bridge after engineers warned that"
short_text = pytest.mark.filterwarnings("ignore:The identity cannot be read back")


def test_roberta_writes_english_that_carries_the_identity(wm):
    model = cached_roberta.load(ROBERTA, cache=True)
    result = wm.generate("The mayor said on Monday that", 0xC0FFEE, model=model, tokens_per_step=2, pace=1.2, seed=0)
    assert result.verified
    assert wm.detect(result.text.lower()).identity == 0xC0FFEE
    assert (len(result.tokens), result.forward_passes) == (128, 64)
    assert len({"the", "a", "of", "to", "and", "in"} & set(result.text.split())) >= 3


@short_text
@pytest.mark.parametrize(
    "policy", [pytest.param(name, marks=() if name == "hybrid" else pytest.mark.slow) for name in POLICIES]
)
def test_every_policy_runs_on_roberta(policy):
    wm = key(key_format=2)  # where a pair that holds says more, so that 20 tokens are enough
    result = wm.generate("Doctors say", 5, policy, length=20, strength=99, protect=False, seed=1)
    assert len(result.tokens) == 20
    assert wm.detect(result.tokens, identity=5, fpr=0.01).watermarked


@pytest.mark.parametrize(
    "settings",
    [{"temperature": 0}, {"temperature": 0.3, "top_p": 0.95}, {"remasking": "random"}, {"block_length": 7, "top_k": 0}],
)
def test_sampling_settings(wm, settings):
    assert wm.generate("This", 5, model=Toy(), length=96, tokens_per_step=4, seed=0, **settings).verified


@pytest.mark.filterwarnings("ignore::dlm_wm.WatermarkWarning")
@pytest.mark.parametrize(
    ("settings", "default"),
    [
        ({"tokens_per_step": 2, "temperature": 0}, "none"),
        ({"tokens_per_step": 4, "temperature": 0}, "revisit"),
        ({"tokens_per_step": 4}, "none"),  # keyed draws are free, and a policy is not
        ({"tokens_per_step": 4, "strength": 0}, "none"),
    ],
)
def test_revisit_is_the_default_where_a_step_commits_many_tokens(wm, settings, default):
    text_generator = TextGenerator(wm.fingerprint)
    assert text_generator.task(model=Toy(), **settings).config.policy == default
    assert text_generator.task("none", model=Toy(), **settings).config.policy == "none"


@pytest.mark.parametrize("temperature", [0.05, 0.2, 0.5])
def test_a_low_temperature_still_carries_the_mark(wm, temperature):
    options = {"length": 96, "tokens_per_step": 4, "seed": 0}
    assert wm.generate("This", 5, model=Toy(spread=2), temperature=temperature, **options).verified


def test_a_short_text_gets_the_pace_that_it_needs():
    wm, options = key(colors=8), {"model": Toy(), "length": 112, "tokens_per_step": 4, "temperature": 0}
    assert all(each.verified for each in wm.generate(["This"] * 2, [1, 2], **options))
    with pytest.warns(UserWarning, match="cannot be read back"):
        wm.generate(["This"] * 2, [1, 2], horizon=300, **options)


def test_top_k_and_top_p_cut_the_right_tokens():
    logits = torch.tensor([[0.5, 0.3, 0.15, 0.05]]).log()
    assert truncate(logits, 1, 3, None).isfinite().tolist() == [[True, True, True, False]]
    assert truncate(logits, 1, 0, 0.6).isfinite().tolist() == [[True, True, False, False]]


@short_text
def test_a_seed_repeats_a_row_whatever_else_is_in_the_batch(wm):
    options = {"model": Toy(), "length": 16}
    batch = wm.generate(["One two three four", "This"], [1, 2], seed=3, **options)
    assert batch[1].text == wm.generate("This", 2, seed=4, **options).text
    assert batch[1].text != wm.generate("This", 2, seed=5, **options).text


@short_text
def test_infilling_sees_the_text_after_the_gap(wm):
    filled = wm.generate("The capital of", 5, suffix=" is Paris.", length=1, temperature=0, strength=0.01)
    assert filled.text == " France"


@short_text
def test_text_stops_at_end_of_text(tmp_path):
    class Ending(Toy):
        def forward(self, input_ids, **options):
            output = super().forward(input_ids)
            output.logits[0, 12:13, EOS] = 50
            return output

    (tmp_path / "own.toml").write_text(f"end_ids = [{EOS}]\n")
    wm = Watermark.create(ROBERTA, profile=tmp_path / "own.toml")
    (ended,) = wm.generate(["This"], 5, model=Ending(), length=40, seed=0)
    assert (len(ended.tokens), ended.forward_passes) == (10, 16)


def test_a_profile_of_ones_own_drives_a_shifted_bare_model_and_stays_in_the_key(tmp_path):
    (tmp_path / "own.toml").write_text("shifted = true\ntimesteps = true\nattention_mask = false\n")
    Watermark.create(ROBERTA, profile=tmp_path / "own.toml", secret=bytes(32)).save(tmp_path / "key.json")
    options = {"length": 96, "tokens_per_step": 4, "seed": 0}
    own = Watermark.load(tmp_path / "key.json").generate(["A", "B C"], 5, model=Toy(shifted=True, bare=True), **options)
    plain = Watermark.create(ROBERTA, colors=8, secret=bytes(32)).generate(["A", "B C"], 5, model=Toy(), **options)
    assert [each.verified for each in own] == [True, True]
    assert own[0].text == plain[0].text


def test_chat_templates():
    tokenizer = AutoTokenizer.from_pretrained(ROBERTA)
    assert tokenizer.decode(encode_prompt(tokenizer, "Hi", True, MASK)) == "<s>Hi"
    tokenizer.chat_template = "{% for m in messages %}{{ m.role }}: {{ m.content }}; {% endfor %}bot:"
    assert tokenizer.decode(encode_prompt(tokenizer, "Hi", True, MASK)) == "user: Hi; bot:"
    assert tokenizer.decode(encode_prompt(tokenizer, [{"role": "x", "content": "y"}], True, MASK)) == "x: y; bot:"
    assert tokenizer.decode(encode_prompt(tokenizer, "Hi", False, MASK)) == "<s>Hi"


@short_text
@pytest.mark.slow
def test_gpt2_generates_too():
    results = key(model=GPT2, colors=8).generate(
        [PROMPT, "Once", "Doctors say", "In 1990, the"], [1, 2, 3, 4], model="distilbert/distilgpt2", pace=1.5, seed=0
    )
    whole = [each for each in results if len(each.text.split()) > 64]  # the others ended, or ran into blank lines
    assert len(whole) >= 2
    assert all(each.verified for each in whole)


@pytest.mark.parametrize(
    ("name", "mask_id"),
    [
        ("GSAI-ML/LLaDA-8B-Instruct", 126336),
        ("GSAI-ML/LLaDA-1.5", 126336),
        ("inclusionAI/LLaDA-MoE-7B-A1B-Base", 156895),
        ("inclusionAI/LLaDA2.1-mini", 156895),
        ("Dream-org/Dream-v0-Instruct-7B", 151666),
        ("kuleshov-group/mdlm-owt", 50257),
        ("dllm-hub/Qwen3-0.6B-diffusion-mdlm-v0.1", 151669),
        ("google/diffusiongemma-26B-A4B-it", None),
        ("google-bert/bert-base-uncased", None),
    ],
)
def test_hub_names_find_their_profile(name, mask_id):
    assert find_profile(name) in shipped().values()
    assert find_profile(name).mask_id == mask_id


@pytest.fixture
def folder(tmp_path):
    AutoTokenizer.from_pretrained(ROBERTA).save_pretrained(tmp_path)
    return tmp_path


def test_remote_code_needs_consent(folder):
    (folder / "config.json").write_text(json.dumps({"model_type": "llada"}))
    with pytest.raises(WatermarkError, match="--trust-remote-code"):
        Watermark.create(folder).generate("Hi", 1)


@short_text
@pytest.mark.compat
def test_remote_code_with_a_from_pretrained_of_its_own(folder, monkeypatch):
    """As Dream's does, it takes what transformers returns to be the model."""

    def from_pretrained(name, output_loading_info=False, **options):
        return ((Toy(), {}) if output_loading_info else Toy()).eval()

    monkeypatch.setattr("transformers.AutoModelForMaskedLM.from_pretrained", from_pretrained)
    assert len(Watermark.create(folder).generate("Hi", 1, length=4, trust_remote_code=True).tokens) == 4


@short_text
@pytest.mark.compat
def test_a_masked_model_with_no_profile_runs_on_what_its_tokenizer_says(folder):
    from transformers import ElectraConfig, ElectraForMaskedLM

    sizes = {"hidden_size": 16, "embedding_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    ElectraForMaskedLM(ElectraConfig(vocab_size=50265, num_hidden_layers=1, **sizes)).save_pretrained(folder)
    assert len(Watermark.create(folder).generate("Hi", 1, length=8).tokens) == 8


def test_a_tokenizer_without_tokenizer_json_is_rebuilt(folder, tmp_path_factory):
    original, bare = load_vocabulary(str(folder)), tmp_path_factory.mktemp("bare")
    original.tokenizer.model.save(str(bare))
    shutil.copy(folder / "tokenizer_config.json", bare)
    text = "It's a naïve test of words, with line\nbreaks."
    assert load_vocabulary(str(bare), shipped()["dream"].split_pattern).encode(text) == original.encode(text)


def test_a_key_for_dream_takes_its_tokenizer_in_either_form(folder):
    (folder / "config.json").write_text(json.dumps({"model_type": "Dream"}))
    (folder / "vocab.json").unlink(missing_ok=True)
    saved = Watermark.create(folder)
    saved.fingerprint.vocabulary.tokenizer.model.save(str(folder))
    assert (saved.key.split_pattern, Watermark.create(folder).key.split_pattern) == (
        None,
        shipped()["dream"].split_pattern,
    )
