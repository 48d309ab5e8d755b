import subprocess
import sys

import pytest

from dlm_wm import WatermarkError
from tests.serving.common import small_key


def test_by_default_a_request_chooses_nothing(configure):
    ours = configure(allow=None)
    assert [ours.identity_for(extra) for extra in (None, {}, {"other": 1}, {"dlm_wm_mark": True})] == [7] * 4
    for extra in ({"dlm_wm_identity": 7}, {"dlm_wm_user": "ada"}, {"dlm_wm_mark": 0}):
        with pytest.raises(WatermarkError, match="DLM_WM_ALLOW"):
            ours.identity_for(extra)


def test_what_the_operator_allows(configure):
    wm = small_key()
    ours = configure(allow="identity", identity=None, user="the site")
    assert ours.identity_for(None) == wm.identity_of("the site")
    assert [ours.identity_for({"dlm_wm_identity": given}) for given in (0, 42, "42", "0x2a")] == [0, 42, 42, 42]
    assert ours.identity_for({"dlm_wm_user": 1234}) == wm.identity_of("1234")
    with pytest.raises(WatermarkError, match="opt-out"):
        ours.identity_for({"dlm_wm_mark": False})
    ours = configure(allow="opt-out")
    assert [ours.identity_for({"dlm_wm_mark": off}) for off in (False, 0, "false")] == [None] * 3


def test_a_key_of_no_bits_needs_no_identity(configure, tmp_path):
    small_key(0).save(tmp_path / "key.json")
    assert configure(key=tmp_path / "key.json", identity=None).identity_for(None) == 0


@pytest.mark.parametrize(
    "extra",
    [{"dlm_wm_identity": bad} for bad in (-1, 1 << 32, 1.5, "ada", "", [1], True, None, "9" * 5000, 10**5000)]
    + [{"dlm_wm_user": " "}, {"dlm_wm_user": "ada", "dlm_wm_identity": 1}, {"dlm_wm_mark": "no"}]
    + [{"dlm_wm_id": 1}, {"DLM_WM_IDENTITY": 1}, {"dlm_wm_strength": 0}],
    ids=lambda extra: next(iter(extra)),
)
def test_a_bad_field_is_named(configure, extra):
    with pytest.raises(WatermarkError, match=next(iter(extra))) as refused:
        configure().identity_for(extra)
    assert len(str(refused.value)) < 300


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"key": None}, "DLM_WM_KEY is not set"),
        ({"key": ""}, "DLM_WM_KEY is empty"),
        ({"key": "absent.json"}, "Cannot read the key file"),
        ({"identity": None}, "Set DLM_WM_IDENTITY"),
        ({"identity": "0x1FFFFFFFF"}, "DLM_WM_IDENTITY: .*33 bits"),
        ({"user": "ada"}, "not both"),
        ({"allow": "all"}, "DLM_WM_ALLOW takes"),
        ({"floor": "low"}, "DLM_WM_FLOOR must be a number"),
        ({"floor": 2}, "floor must be"),
        ({"protect": "maybe"}, "true or false"),
        ({"thinking": "<think>"}, "DLM_WM_THINKING takes the opening and the closing"),
        ({"compile": "max"}, "DLM_WM_COMPILE must be true or false"),
        ({"report": -1}, "DLM_WM_REPORT"),
    ],
)
def test_a_bad_setting_is_named(configure, given, cause):
    with pytest.raises(WatermarkError, match=cause):
        configure(**given)


def test_the_key_is_never_shown(configure):
    wm = small_key()
    secret = wm.key.secret.hex()
    shown = [repr(configure()), configure().summary()]
    for pasted in (wm.key.to_json(), secret):
        with pytest.raises(WatermarkError, match="path of the key file") as refused:
            configure(key=pasted)
        shown.append(str(refused.value))
    assert not any(secret[:16] in text or repr(wm.key.secret) in text for text in shown)


def test_the_operators_words_and_thinking_markers_reach_the_mark(configure):
    config = configure(protect_words="Acme, kaki ,", thinking="[THINK],[/THINK]").config
    assert (config.protect_words, config.thinking) == (("Acme", "kaki"), ("[THINK]", "[/THINK]"))


def test_unconfigured_the_entry_points_import_nothing_heavy():
    program = """
import sys
from dlm_wm.serving.sglang import plugin as sglang_plugin
from dlm_wm.serving.vllm import plugin as vllm_plugin
sglang_plugin.register(), vllm_plugin.register(), vllm_plugin.Processor(None, None).validate_params(None)
print(sorted({"torch", "numba", "scipy", "transformers", "diffusers", "matplotlib"} & sys.modules.keys()))
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, env={}).stdout == "[]\n"
