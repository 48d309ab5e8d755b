"""Programs and keys from earlier releases keep working."""

import dataclasses
import json
import tomllib
import typing
from importlib import import_module
from pathlib import Path

import pytest

import dlm_wm
from dlm_wm import Watermark
from tests.release import surface

ROOT = Path(__file__).parents[2]
OFFERED = json.loads((ROOT / "tests/data/surface-v2.json").read_text())


@pytest.fixture(scope="module")
def old_wm(tmp_path_factory):
    path = tmp_path_factory.mktemp("release") / "key.json"
    path.write_text(json.dumps(surface.RELEASE["key"]))
    return Watermark.load(path)


def test_a_format_2_key_and_text_give_the_same_answers(old_wm):
    assert json.loads(old_wm.key.to_json()) == surface.RELEASE["key"]
    assert {name: old_wm.identity_of(name) for name in surface.RELEASE["users"]} == surface.RELEASE["users"]
    for read in surface.RELEASE["reads"]:
        found = old_wm.detect(" ".join(surface.RELEASE["text"].split(" ")[: read["words"]]), **read["options"])
        assert (found.identity, found.p_value) == (read["identity"], pytest.approx(read["p_value"], rel=1e-9, abs=0))


def test_names_and_attributes(old_wm):
    assert set(OFFERED["names"]) <= set(dlm_wm.__all__)
    assert all(getattr(dlm_wm, name) for name in dlm_wm.__all__)
    assert {"OPEN", "HOLDS", "FAILS"} <= set(dlm_wm.State.__members__)
    assert callable(import_module("dlm_wm.detect.text.weights").Proxy.weigh)
    assert {"left", "right", "commits", "refusals", "revocations"} <= set(dir(old_wm.hook(1, mask_id=0)))
    for name, attributes in OFFERED["attributes"].items():
        result = getattr(dlm_wm, name)
        assert set(attributes) <= {*dir(result), *(field.name for field in dataclasses.fields(result))}, name


def test_arguments(old_wm):
    for name, function in surface.functions(old_wm).items():
        then, now = OFFERED["arguments"][name], surface.arguments(function)
        taken = {*now["positional"], *now["keywords"]}
        if "options" in function.__annotations__:
            taken |= set(typing.get_args(typing.get_type_hints(function)["options"])[0].__annotations__)
        assert now["positional"][: len(then["positional"])] == then["positional"], name
        assert set(now["required"]) <= set(then["required"]), name
        assert set(then["keywords"]) <= taken, name


def test_flags():
    now = surface.flags()
    assert not {(name, flag) for name, flags in OFFERED["flags"].items() for flag in flags if flag not in now[name]}


def test_json_fields(tmp_path, monkeypatch, cli):
    now = surface.json_fields(tmp_path) | {"check": dlm_wm.Checkup("model", "versions").to_dict()}
    written = dlm_wm.Generated(text="", identity=1, verified=True, forward_passes=1, tokens=[])
    monkeypatch.setattr(Watermark, "stream", lambda *_, **__: [written])
    now["generate"] = cli("generate", "--key", tmp_path / "key.json", "--identity", 1, "Hello", "--json").rows[0]
    assert not {(name, field) for name, fields in OFFERED["json"].items() for field in fields if field not in now[name]}


def test_the_engines_entry_points():
    points = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    for group in ("vllm.general_plugins", "vllm.logits_processors", "sglang.srt.plugins"):
        module, name = points[group]["dlm_wm"].split(":")
        # An editable install of the earlier release goes on naming the module where it was then.
        earlier = import_module(f"dlm_wm.integrations.engines.{module.split('.')[2]}_plugin")
        assert getattr(earlier, name) is getattr(import_module(module), name)
