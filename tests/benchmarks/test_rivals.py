"""The baseline of keyed draws is a fair draw with an honest p-value, or our figures beside it would mean nothing."""

import numpy as np
import torch
from scipy import stats

from benchmarks.rivals import GumbelDraws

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
