"""The facade says what it takes: to an editor, to a reader of its docstrings, and to someone who misspells."""

import inspect
import subprocess
import sys
import typing

import pytest

import dlm_wm
from dlm_wm import Watermark, WatermarkError

METHODS = [name for name, _ in inspect.getmembers(Watermark, callable) if not name.startswith("_")]


@pytest.mark.parametrize("function", [dlm_wm.plan, *(getattr(Watermark, name) for name in METHODS)])
def test_every_option_is_typed_and_explained(function):
    hints = typing.get_type_hints(function)
    assert hints.pop("return") is not typing.Any
    for name in hints:
        assert f"{name}: " in function.__doc__ or f"`{name}`" in function.__doc__
    if "options" in hints:
        (declared,) = typing.get_args(hints["options"])
        assert getattr(dlm_wm, declared.__name__) is declared
        assert f"`{declared.__name__}`" in function.__doc__
        classes = [getattr(dlm_wm, name) for name in dlm_wm.__all__ if name.endswith("Options")]
        explained = "".join(each.__doc__ for each in classes if each is declared or each.__name__ in declared.__doc__)
        assert not [name for name in declared.__annotations__ if f" {name}: " not in explained]


@pytest.mark.parametrize(
    ("method", "arguments", "typed", "meant"),
    [
        ("create", ["gpt2"], "colours", "colors"),
        ("create", ["gpt2"], "saltbits", "salt_bits"),
        ("detect", ["text"], "fp", "fpr"),
        ("detector", [], "candidate", "candidates"),
        ("plan", [["text"]], "deletion", "deletions"),
        ("hook", [1], "Pace", "pace"),
        ("wrap", [None, 1], "temprature", "temperature"),
        ("logits_processor", [1], "topk", "top_k"),
        ("generate", ["prompt", 1], "lenght", "length"),
        ("stream", [["prompt"], 1], "devise", "device"),
        ("check", [], "flor", "floor"),
    ],
)
def test_a_misspelt_option_is_suggested_by_the_method_that_was_called(wm, method, arguments, typed, meant):
    with pytest.raises(WatermarkError) as refused:
        getattr(wm, method)(*arguments, **{typed: 1})
    assert str(refused.value) == f"Watermark.{method}() has no option {typed!r}. Did you mean {meant!r}?"
    assert isinstance(refused.value, TypeError)


def test_an_option_like_no_other_gets_the_list():
    with pytest.raises(WatermarkError, match=r"^plan\(\) has no option 'xyz'. It takes bits, .* deletions"):
        dlm_wm.plan(32, 0.3, xyz=1)


def test_importing_the_package_imports_no_heavy_library():
    program = "import sys, dlm_wm.cli; print(*{'torch', 'transformers', 'scipy.stats', 'matplotlib'} & {*sys.modules})"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout == "\n"


@pytest.mark.parametrize("method", ["wrap", "hook", "logits_processor", "generate", "stream", "check"])
def test_without_torch_a_method_says_what_to_install(wm, monkeypatch, method):
    monkeypatch.setitem(sys.modules, "torch", None)
    arguments = {"wrap": [None, 1], "generate": ["a", 1], "stream": [["a"], 1], "check": []}.get(method, [1])
    with pytest.raises(WatermarkError, match=r"needs torch.*pip install"):
        getattr(Watermark(wm.key), method)(*arguments)
