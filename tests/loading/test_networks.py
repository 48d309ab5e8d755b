"""Loading models, and calling each as it must be called."""

import json
import shutil
from dataclasses import replace

import pytest
import torch
import transformers

from dlm_wm import Watermark, WatermarkError
from dlm_wm.cli.model_options import chat_options_from
from dlm_wm.inference.prompts import encode_prompt
from dlm_wm.loading.failures import release, remedy
from dlm_wm.loading.networks import choose_dtype
from dlm_wm.loading.profiles import Profile, shipped
from tests.loops import like_llada
from tests.synthetic import MASK, ROBERTA, WIDTH, Toy, key

pytestmark = pytest.mark.filterwarnings("ignore:The identity cannot be read back")


@pytest.fixture
def folder(tmp_path):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1, "num_hidden_layers": 1}
    torch.manual_seed(0)
    model = transformers.RobertaForMaskedLM(transformers.RobertaConfig(vocab_size=WIDTH, **sizes))
    for part in (model, transformers.AutoTokenizer.from_pretrained(ROBERTA)):
        part.save_pretrained(tmp_path / "model")
    return tmp_path / "model"


def of_family(tmp_path, **config):
    (tmp_path / "config.json").write_text(json.dumps(config | {"mask_token_id": MASK}))
    return Watermark.create(tmp_path, tokenizer=ROBERTA, secret=bytes(32))


@pytest.mark.compat
def test_a_key_made_from_a_folder_works_where_that_folder_is_not(folder, tmp_path):
    Watermark.create(folder).save(tmp_path / "key.json")
    moved = shutil.move(folder, tmp_path / "elsewhere")
    with pytest.raises(WatermarkError, match="--tokenizer"):
        Watermark.load(tmp_path / "key.json")
    assert len(Watermark.load(tmp_path / "key.json", moved).generate("Hi", 1, length=4).tokens) == 4

    wm = Watermark.load(tmp_path / "key.json", ROBERTA)
    model = transformers.AutoModelForMaskedLM.from_pretrained(moved)
    canvas = torch.tensor([[0] + [MASK] * 16])
    assert not torch.equal(wm.wrap(model, 1, protect=False)(canvas).logits, model(canvas).logits)
    assert wm.verify(like_llada(wm.wrap(Toy(), 1), canvas[:, :1], 96, 8)[0], 1)


def test_a_device_map(folder, monkeypatch):
    wm, options = Watermark.create(folder), {"length": 4, "seed": 0}
    assert wm.generate("Hi", 1, device_map="auto", **options) == wm.generate("Hi", 1, **options)
    with pytest.raises(WatermarkError, match="not both"):
        wm.generate("Hi", 1, device="cpu", device_map="auto")
    monkeypatch.setattr("dlm_wm.loading.networks.find_spec", lambda name: None)
    with pytest.raises(WatermarkError, match=r"\.\[accelerate\]"):
        wm.generate("Hi", 1, device_map="auto")


def test_a_seed_repeats_even_for_a_model_left_in_training_mode(folder, wm):
    model = transformers.AutoModelForMaskedLM.from_pretrained(folder).train()
    assert len({wm.generate("Hi", 1, model=model, length=8, seed=0).text for _ in range(2)}) == 1
    assert model.training


def test_bfloat16_that_is_only_emulated_is_not_chosen(monkeypatch):
    monkeypatch.setattr("torch.cuda.device", lambda device: torch.no_grad())
    monkeypatch.setattr("torch.cuda.is_bf16_supported", lambda including_emulation=True: including_emulation)
    assert choose_dtype("auto", torch.device("cuda")) == torch.float32
    monkeypatch.setattr("torch.cuda.is_bf16_supported", lambda including_emulation=True: True)
    assert choose_dtype("auto", torch.device("cuda")) == torch.bfloat16


def test_mdlm_in_bfloat16(tmp_path):
    class Timed(Toy):
        def forward(self, input_ids, timesteps):
            torch.nn.functional.linear(timesteps[:, None].float(), self.anchor[None])  # as its timestep embedder does
            return super().forward(input_ids)

    (tmp_path / "own.toml").write_text("timesteps = true\nattention_mask = false\n")
    wm = key(profile=tmp_path / "own.toml")
    assert len(wm.generate("Hi", 1, model=Timed(dtype=torch.bfloat16), length=4).tokens) == 4


class Watched(Toy):
    def forward(self, input_ids, **options):
        self.shown = input_ids, options.get("attention_mask")
        return super().forward(input_ids)


def test_llada_moe_is_never_shown_padding(tmp_path):
    model = Watched()
    of_family(tmp_path, architectures=["LLaDAMoEModel"]).generate(["A b c", "D"], 1, model=model, length=2)
    assert model.shown[0].shape == (1, 4)


def test_sdar_gets_its_block_mask(tmp_path):
    model = Watched()
    of_family(tmp_path, model_type="sdar").generate(["A b c", "D"], 1, model=model, length=4)
    longer, shorter = model.shown[1][:, 0].int().tolist()
    assert longer == [[1] * 4 + [0] * 4] * 4 + [[1] * 8] * 4
    assert shorter[:6] == [[1] * 4 + [0] * 4] * 4 + [[1] * 6 + [0] * 2] * 2


def test_chat_template_options(wm, folder):
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    tokenizer.chat_template = "{{ messages[0].content }}{% if enable_thinking is false %} now{% endif %}"
    tokenizer.save_pretrained(folder)
    model, options = Watched(), chat_options_from(["enable_thinking=False"])
    Watermark.create(folder).generate("Answer", 1, model=model, length=1, chat_options=options)
    assert tokenizer.decode(model.shown[0][0]) == "Answer now<mask>"
    with pytest.raises(WatermarkError, match="no option 'thinking'"):
        encode_prompt(tokenizer, "Answer", True, MASK, {"thinking": False})
    with pytest.raises(WatermarkError, match="No chat template"):
        wm.generate("Answer", 1, model=model, chat_options=options)


def test_a_version_is_blamed_only_when_it_is_the_cause():
    older, fitting = shipped()["llada"], Profile(transformers="4.0 to {}.{}".format(*release()))
    assert 'pip install ".[llada]"' in remedy(AttributeError("all_tied_weights_keys"), older)
    assert remedy(AttributeError("all_tied_weights_keys"), fitting) is None
    assert remedy(TypeError(), replace(older, transformers="4.57 or later")) is None
    assert remedy(OSError("no file named model.safetensors"), older) is None
    assert "transformers" not in remedy(ModuleNotFoundError(name="flash_attn"), older)
    assert "transformers" not in remedy(torch.OutOfMemoryError(), older)


def test_a_folder_with_no_weights_is_not_told_to_change_versions(tmp_path):
    with pytest.raises(WatermarkError, match="Check the name or folder") as caught:
        of_family(tmp_path, model_type="diffusion_gemma").generate("Hi", 1)
    assert "needs transformers" not in str(caught.value)
