import random
import secrets
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.random import default_rng

from tests.docs.pages import missing_lines, run, steps

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "tutorials").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_runs_in_an_empty_folder_and_prints_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # The same new keys, and the same draws, in each run.
    monkeypatch.setattr(secrets, "token_bytes", random.Random(0).randbytes)
    monkeypatch.setattr(np.random, "default_rng", lambda seed=None: default_rng(0 if seed is None else seed))
    torch.manual_seed(0)
    names, everything = {}, ""
    for step in steps(page):
        everything += (printed := run(step, names))
        print(printed, end="")  # for `pytest -s`, when the page's output is to be renewed
        assert not missing_lines(step.shown, printed), step.code
    assert "Watermarked: identity 0x" in everything


def test_only_figures_may_differ_from_the_page():
    shown = "Once upon…\nWatermarked: identity 0xc0ffee (p = 3e-12)."
    assert not missing_lines(shown, "Other words\nWatermarked: identity 0xc0ffee (p = 1.5e-20).")
    assert missing_lines(shown, "Watermarked: identity 0xbeef (p = 3e-12).")
    assert missing_lines(shown, "Not found (p = 1).")
