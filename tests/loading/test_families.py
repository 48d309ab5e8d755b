"""Which profile a model gets, and where its tokenizer comes from."""

import json
import tomllib
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import huggingface_hub
import pytest
from huggingface_hub import errors

from dlm_wm import Watermark, WatermarkError, WatermarkWarning
from dlm_wm.loading import hub
from dlm_wm.loading.families import profile_for
from dlm_wm.loading.profiles import find_profile, shipped
from dlm_wm.scheme.key import Key
from tests.synthetic import GPT2, ROBERTA, key


def create(folder, **config):
    folder.mkdir(exist_ok=True)
    (folder / "config.json").write_text(json.dumps(config))
    return Watermark.create(folder, tokenizer=ROBERTA)


@pytest.mark.parametrize(
    ("name", "model_type", "architecture", "family"),
    [
        ("JetLM/SDAR-1.7B-Chat", "sdar", "SDARForCausalLM", "sdar"),
        ("Efficient-Large-Model/Fast_dLLM_v2_7B", "Fast_dLLM_Qwen", "Fast_dLLM_QwenForCausalLM", "fast-dllm-v2"),
        (
            "dllm-hub/Qwen2.5-Coder-0.5B-Instruct-diffusion-mdlm-v0.1",
            "a2d-qwen2",
            "A2DQwen2LMHeadModel",
            "qwen2-diffusion",
        ),
    ],
)
def test_diffusion_models_that_are_named_like_autoregressive_ones(tmp_path, name, model_type, architecture, family):
    loaded = type(architecture, (), {"config": SimpleNamespace(model_type=model_type)})()
    found = [
        find_profile(name),
        create(tmp_path, model_type=model_type, architectures=[architecture]).profile,
        profile_for(key(model=GPT2).fingerprint, loaded),
    ]
    assert {(each.family, each.loop, each.colors) for each in found} == {(family, "masked", 8)}


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("model", {"model_type": "novel"}),
        ("model", {"model_type": "qwen2", "mask_token_id": 7}),
        ("model", {"model_type": "qwen2", "auto_map": {"AutoModel": "own.Model"}}),
        ("DiffuLLaMA", {"model_type": "llama"}),
    ],
)
def test_a_model_is_not_taken_for_an_autoregressive_one_in_silence(tmp_path, name, config):
    with pytest.warns(WatermarkWarning, match="taken to be autoregressive"):
        wm = create(tmp_path / name, architectures=["SomeForCausalLM"], **config)
    model = type("Model", (), {"generate": print, "__call__": print})()
    with pytest.warns(WatermarkWarning, match="taken to be autoregressive"):
        wrapped = wm.wrap(model, 1)
    with pytest.warns(WatermarkWarning, match="only its generate method marks"):
        wrapped()


def test_a_known_autoregressive_model_needs_no_word(tmp_path):
    with warnings.catch_warnings(action="error"):
        assert (
            create(tmp_path / "model", model_type="llama", architectures=["LlamaForCausalLM"]).profile.loop == "causal"
        )


def test_an_empty_profile_is_not_taken_for_a_masked_encoders(tmp_path):
    (tmp_path / "own.toml").touch()
    with pytest.raises(WatermarkError, match="is empty"):
        Watermark.create(GPT2, profile=tmp_path / "own.toml")


def test_every_extra_that_a_profile_names_exists():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert {each.extra for each in shipped().values() if each.transformers} <= project["optional-dependencies"].keys()


def test_a_new_key_keeps_its_tokenizer_when_the_hubs_changes(tmp_path, monkeypatch):
    revision, other = key().key.revision, hub.find_file(GPT2, "tokenizer.json")
    key().save(tmp_path / "key.json")
    pinned = hub.find_file(ROBERTA, "tokenizer.json")
    assert revision == pinned.parent.name
    monkeypatch.setattr(
        huggingface_hub, "try_to_load_from_cache", lambda *_, revision: str(pinned if revision else other)
    )
    assert Watermark.load(tmp_path / "key.json").key == key().key

    fields = json.loads(key().key.to_json())
    del fields["tokenizer"]["revision"]
    with pytest.raises(WatermarkError, match="does not match the key"):
        Watermark(Key.from_json(json.dumps(fields)))
    fields["tokenizer"]["revision"] = "../../elsewhere"
    with pytest.raises(WatermarkError, match="not a whole key file"):
        Key.from_json(json.dumps(fields))


def test_a_cached_tokenizer_of_another_revision_spares_the_network(monkeypatch):
    asked = []
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *args, **_: asked.append(args))
    assert Watermark(replace(key().key, revision="0" * 40)).fingerprint.vocabulary.revision == key().key.revision
    assert not asked


@pytest.mark.parametrize(
    ("cause", "words"),
    [
        (errors.GatedRepoError.__new__(errors.GatedRepoError), "is gated.*hf auth login"),
        (errors.OfflineModeIsEnabled(), "Unset HF_HUB_OFFLINE"),
        (ConnectionError(), "hub is offline"),
    ],
    ids=["gated", "offline mode", "no connection"],
)
def test_a_gated_model_and_an_offline_hub_are_named(monkeypatch, cause, words):
    def download(*_, **__):
        raise errors.LocalEntryNotFoundError("An error happened") from cause

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    with pytest.raises(WatermarkError, match=words):
        Watermark.create("someone/something")
