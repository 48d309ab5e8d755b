"""The rivals mark and read as they should, or our figures beside them would mean nothing."""

import numpy as np
import pytest
import torch
from scipy import stats
from transformers import GPT2Config, GPT2LMHeadModel

from benchmarks import baselines
from benchmarks.rivals import GumbelDraws
from dlm_wm.generation.generator import TextGenerator
from tests.synthetic import GPT2, Toy, key

LOGITS = torch.tensor([2.0, 1.5, 1.0, 0.0, -1.0])


def test_over_contexts_a_draw_has_the_models_distribution():
    rival, rng = GumbelDraws(0.7), np.random.default_rng(0)
    counts = np.bincount([rival.draw([context], LOGITS, rng) for context in range(1, 1501)], minlength=5)
    assert stats.chisquare(counts, 1500 * (LOGITS.double() / 0.7).softmax(0).numpy()).pvalue > 0.01


def test_only_its_own_text_has_evidence():
    rival, rng, ids = GumbelDraws(1), np.random.default_rng(0), []
    for _ in range(60):
        ids.append(rival.draw(ids, torch.zeros(50), rng))
    assert rival.evidence(ids, 0) > 100
    unmarked = [2 ** -rival.evidence(rng.integers(1000, size=30).tolist() * 3, 0) for _ in range(200)]
    assert stats.kstest(unmarked, "uniform").pvalue > 0.01


@pytest.mark.filterwarnings("ignore:Strength 0")
@pytest.mark.parametrize("name", ["Gumbel draws", "expectation bias, 1/4 green", "MPAC"])
def test_a_rival_marks_in_its_loop(name, monkeypatch):
    monkeypatch.setattr(baselines.judges, "log_perplexity", lambda *_: 0.0)
    torch.manual_seed(0)
    baseline = baselines.BASELINES[name]
    if baseline.loop == "causal":
        wm, model = key(model=GPT2), GPT2LMHeadModel(GPT2Config(n_embd=8, n_layer=1, n_head=1)).eval()
    else:
        wm, model = key(), Toy()
    task = TextGenerator(wm.fingerprint).task("none", model=model, strength=0, length=24, temperature=0)
    ours = [{"index": index, "prompt": prompt, "identity": "0x7"} for index, prompt in enumerate(["This", "It was so"])]
    rows = baselines.written(task, baseline, baseline.settings[-1], ours, {"seed": 0, "judge": None})
    assert min(row["evidence"] for row in rows) > 8
    assert min(row["regret"] for row in rows) > 0
