"""Each example runs under the install that it names. scripts/test-compat makes those installs, and says which is on."""

import os
import re
import runpy
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
import torch
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
INSTALLS = {"dev": ["gemma-pipeline"], "newest": ["", "gemma"], "llada": ["llada", "dream"]}  # the extras of each
EXAMPLES = {
    path: re.search(r'^Install: pip install (?:\.|"\.\[([\w-]+)\]")$', path.read_text()[:300], re.MULTILINE)[1] or ""
    for path in sorted((ROOT / "examples").glob("*.py"))
    if path.stem != "stand_in"
}
HERE = INSTALLS.get(os.environ.get("DLM_WM_INSTALL", "dev"), [])


def test_every_example_names_an_install_that_is_tested():
    assert set(EXAMPLES.values()) == {extra for extras in INSTALLS.values() for extra in extras}


@pytest.mark.compat
@pytest.mark.parametrize("path", [path for path in EXAMPLES if EXAMPLES[path] in HERE], ids=lambda path: path.stem)
def test_example(path, monkeypatch, capsys):
    for needed in map(Requirement, EXTRAS.get(EXAMPLES[path], ())):
        assert version(needed.name) in needed.specifier
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path)])
    monkeypatch.setattr("secrets.token_bytes", bytes)
    torch.manual_seed(0)
    runpy.run_path(str(path), run_name="__main__")
    assert "Watermarked: identity 0xc0ffee" in capsys.readouterr().out
