"""A fair draw's regret is what our unmarked loops have, on average."""

import numpy as np
import pytest

from tests.integrations import tiny

pytestmark = pytest.mark.filterwarnings("ignore::dlm_wm.WatermarkWarning")
LOGITS = tiny.table(16, 1.0)


def write(loop, rows=12, **options):
    wm, model = (tiny.key(), tiny.Causal(LOGITS)) if loop == "causal" else (tiny.masked_key(), tiny.Denoiser(LOGITS))
    options = {"length": 48, "tokens_per_step": 4, "remasking": "random" if loop == "random" else None} | options
    return wm.generate(["balik"] * rows, 1, model=model, seed=0, batch_size=rows, **options)


@pytest.mark.parametrize(
    ("loop", "marking"),
    [("causal", {"pace": 0}), ("ranked", {"strength": 0}), ("ranked", {"pace": 0}), ("random", {"pace": 0})],
)
def test_unmarked_and_freely_marked_text_has_the_fair_regret(loop, marking, monkeypatch):
    monkeypatch.setattr("dlm_wm.readback.reads_back", lambda *_: True)  # it would take longer than the writing
    results = write(loop, temperature=0.8, **marking)
    excess = np.concatenate([np.subtract(each.regrets, each.fair_regrets) for each in results])
    assert abs(excess.mean()) < 3.5 * excess.std() / len(excess) ** 0.5
    assert len({each.text for each in results}) == len(results)


@pytest.mark.parametrize("loop", ["causal", "ranked"])
def test_a_fair_greedy_draw_has_none(loop):
    (result,) = write(loop, 1, temperature=0, pace=1)
    assert result.fair_regrets == [0] * 48
    assert sum(result.regrets) > 0
