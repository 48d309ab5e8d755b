"""DiffusionGemma's own generate, on its own class with random weights."""

from functools import cache

import pytest
import torch
import transformers

from dlm_wm import Watermark, WatermarkError, WatermarkWarning
from dlm_wm.readback import UnmarkedError
from tests.synthetic import ROBERTA, WIDTH, Toy, key

pytestmark = pytest.mark.skipif(not hasattr(transformers, "DiffusionGemmaConfig"), reason="needs transformers 5")
PROMPTS = torch.tensor([[0, 713, 16, 10], [0, 970, 21, 117]])
CANVAS = 48


@pytest.fixture(scope="module")
def wm():
    return key(colors=8)  # as a chat model's key has


@cache
def tiny_gemma(dtype=torch.float32, canvas=CANVAS):
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    text = sizes | {"vocab_size": WIDTH, "num_key_value_heads": 1, "head_dim": 16, "global_head_dim": 16}
    text |= {"num_experts": 2, "top_k_experts": 1, "moe_intermediate_size": 16, "num_global_key_value_heads": 1}
    vision = sizes | {"model_type": "gemma4_vision", "num_key_value_heads": 1, "head_dim": 16}
    torch.manual_seed(0)
    config = transformers.DiffusionGemmaConfig(text_config=text, vision_config=vision, canvas_length=canvas)
    processor = transformers.AutoTokenizer.from_pretrained(ROBERTA, padding_side="left")
    processor.chat_template = "{{ messages[0].content }}"
    return transformers.DiffusionGemmaForBlockDiffusion(config).to(dtype).eval(), processor


def speak(monkeypatch, model, **toy):
    """Give the model a Toy's words, other ones for each canvas. Returns each canvas's logits, as they come."""
    toy, shown, starts = Toy(**toy), {}, []

    def head(hidden):
        places = (starts[-1] + torch.arange(hidden.shape[1])).expand(hidden.shape[:2])
        logits = torch.full((*places.shape, WIDTH), -30.0).scatter_(2, toy.tokens[places], toy.scores[places])
        return logits.to(hidden.dtype)

    def forward(*args, **options):
        starts.append(int(options["decoder_position_ids"][0, 0]))
        output = type(model).forward(model, *args, **options)
        shown[starts[-1]] = output.logits.float().clone()
        return output

    monkeypatch.setattr(model.lm_head, "forward", head)
    monkeypatch.setitem(vars(model), "forward", forward)
    return shown


@pytest.fixture
def model():
    return tiny_gemma()[0]


def write(model, prompts=PROMPTS, length=2 * CANVAS, **options):
    torch.manual_seed(0)
    return model.generate(prompts, max_new_tokens=length, max_denoising_steps=2, **options).sequences[:, 4:]


@pytest.mark.compat
def test_a_wrapped_model_marks_and_leaves_the_callers_list_alone(wm, model, monkeypatch, quiet):
    speak(monkeypatch, model)
    own = transformers.LogitsProcessorList()
    rows = write(wm.wrap(model, [1, 2], strict=True, pace=1.5), logits_processor=own)
    assert [wm.detect(row).identity for row in rows] == [1, 2]
    assert not own


@pytest.mark.compat
def test_a_processor_can_be_used_again(wm, model, monkeypatch):
    speak(monkeypatch, model)
    processor = wm.logits_processor(1, pace=1.5)
    first, second = (write(model, PROMPTS[:1], logits_processor=processor) for _ in range(2))
    assert torch.equal(first, second)
    assert wm.detect(first[0]).identity == 1
    assert len(processor) == 2  # ours, and one temperature


def test_the_caller_is_told(wm, model, monkeypatch):
    speak(monkeypatch, model, choices=1)
    with pytest.raises(UnmarkedError, match="cannot be read back"):
        write(wm.wrap(model, 1, strict=True), PROMPTS[:1], CANVAS)
    with pytest.raises(WatermarkError, match="no masks"):
        wm.wrap(model, 1, "hybrid")


@pytest.mark.compat
def test_our_generate_runs_it_from_a_folder_and_a_seed_repeats(tmp_path):
    for part in tiny_gemma():
        part.save_pretrained(tmp_path)
    config = transformers.DiffusionGemmaGenerationConfig(max_denoising_steps=2)
    config.save_pretrained(tmp_path)
    wm, state = Watermark.create(tmp_path, secret=bytes(32)), torch.get_rng_state()
    marking = {"pace": 1.5, "protect": False}  # random tokens look like names and code
    with pytest.warns(WatermarkWarning, match="cannot be read back"):
        first, second = (wm.generate("One day", 1, length=8, seed=seed, **marking) for seed in (0, 1))
    whole = wm.generate("One day", 1, length=3 * CANVAS, seed=0, **marking)
    assert whole.verified
    assert first.tokens == whole.tokens[:8] != second.tokens
    assert whole.forward_passes == 6
    assert torch.equal(state, torch.get_rng_state())
