"""One pass through every library that we depend on. scripts/test-compat runs it under their oldest releases."""

import io
import os
import tomllib
from importlib.metadata import version
from pathlib import Path

import diffusers
import pytest
import torch
import transformers
from packaging.requirements import Requirement
from packaging.version import Version

from dlm_wm import Watermark
from tests.synthetic import MASK, ROBERTA, WIDTH, Toy, marked_text

pytestmark = pytest.mark.compat
INSTALL = os.environ.get("DLM_WM_INSTALL")


@pytest.mark.skipif(INSTALL not in ("floors", "torch"), reason="scripts/test-compat installs the floors")
def test_these_are_the_floors():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    for needed in map(Requirement, project["dependencies"]):
        floor = next(each.version for each in needed.specifier if each.operator == ">=")
        assert Version(version(needed.name)) == Version(floor) or (needed.name, INSTALL) == ("torch", "floors")


def test_from_a_models_folder_to_a_check(cli, tmp_path):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1, "num_hidden_layers": 1}
    torch.manual_seed(0)
    model = transformers.RobertaForMaskedLM(transformers.RobertaConfig(vocab_size=WIDTH, **sizes))
    for part in (model, transformers.AutoTokenizer.from_pretrained(ROBERTA)):
        part.save_pretrained(tmp_path)
    Watermark.create(tmp_path, secret=bytes(32)).save(tmp_path / "key.json")
    options = "--prompt", "This", "--tokens-per-step", 8, "--dtype", "float16"
    checked = cli("check", "--key", tmp_path / "key.json", *options)
    assert "The mark gets in" in checked.out
    assert "float16 on" in checked.out
    assert "--prompt" in cli("check", "--help").out


def test_from_a_page_to_a_report(cli, wm, key_file, tmp_path):
    page = f"<html><body><p>Voilà, déjà vu. {marked_text(wm, 7, 120)}</p></body></html>"
    (tmp_path / "page.html").write_bytes(page.encode("cp1252"))
    found = cli("detect", "--key", key_file, tmp_path / "page.html", "--html", tmp_path / "report.html")
    assert "identity 0x7" in found.out
    assert "0x7" in (tmp_path / "report.html").read_text()
    assert cli("scan", "--key", key_file, tmp_path / "page.html", "-o", tmp_path / "rows.jsonl").code == 0


def test_a_pipeline(wm):
    pipeline = wm.wrap(diffusers.LLaDA2Pipeline(Toy(), diffusers.BlockRefinementScheduler()), 1)
    output = pipeline(input_ids=torch.tensor([[0]]), gen_length=127, num_inference_steps=4, mask_token_id=MASK)
    assert wm.detect(output.sequences[0]).identity == 1


def test_a_figure():
    from dlm_wm.compare.plots import Figure

    figure, drawn = Figure(layout="constrained"), io.StringIO()
    figure.subplots().plot([1, 2], label="mark")
    figure.savefig(drawn, format="svg")
    assert "<svg" in drawn.getvalue()
