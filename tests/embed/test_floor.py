"""No pace, strength or policy lifts a token below the floor. tests/integrations has the same for each loop."""

import math

import numpy as np
import pytest
import torch

from dlm_wm.embed.policies import POLICIES
from tests.loops import blank
from tests.synthetic import Toy, key

pytestmark = pytest.mark.filterwarnings("ignore:The identity cannot be read back")
MODEL = Toy(spread=3)  # many tokens lie just below the floor
OPTIONS = {"model": MODEL, "repeat_penalty": 0, "top_k": 0, "seed": 0, "tokens_per_step": 4, "protect": False}


def written(policy=None, rows=2, length=48, wm=None, **settings):
    return (wm or key(colors=8)).generate(
        ["This"] * rows, list(range(rows)), policy, length=length, **OPTIONS | settings
    )


def regrets(results):
    """From the model's own scores, which do not depend on the canvas."""
    logits = MODEL(torch.zeros(1, 2 + len(results[0].tokens))).logits[0, 2:]
    found = np.array([logits.amax(1) - logits[range(len(logits)), each.tokens] for each in results])
    assert found == pytest.approx(np.array([each.regrets for each in results]), abs=1e-4)
    return found


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("hard", [{"strength": 1000}, {"pace": 4}], ids=str)
def test_greedy_text_keeps_to_the_floor(policy, hard):
    assert 3 < regrets(written(policy, temperature=0, **hard)).max() <= -math.log(0.02)


def test_the_operator_sets_the_floor_and_0_lifts_it():
    def outcome(floor):
        wm = key(key_format=2, colors=8)  # whose evidence counts just what a fixed strength buys
        results = written(wm=wm, temperature=0, strength=1000, floor=floor)
        found = [wm.detect(each.tokens, identity=each.identity, fpr=0.5) for each in results]
        return regrets(results).max(), sum(each.evidence for each in found)

    (high, little), (usual, some), (deep, much) = map(outcome, (0.3, 0.02, 0))
    assert 0 < high <= -math.log(0.3) < usual <= -math.log(0.02) < deep
    assert little < some < much / 1.5


@pytest.mark.parametrize("temperature", [0.5, 1, 2])
@pytest.mark.parametrize("key_format", [2, 3])
def test_no_token_below_the_floor_is_drawn_more_often(temperature, key_format):
    canvas = blank(torch.tensor([[0, 713]]), 40)
    canvas[0, 3::2] = MODEL.tokens[3:42:2, 0]
    logits = MODEL(canvas).logits
    hook = key(key_format=key_format, colors=8).hook(1, "basic", pace=4, protect=False, temperature=temperature)
    biased = hook.bias(canvas, logits)
    before, after = ((each / temperature).log_softmax(-1) for each in (logits, biased))
    below = logits < logits.amax(-1, keepdim=True) + math.log(0.02)
    assert (after - before)[below].max() < 1e-4 < 1 < (after - before).max()


@pytest.mark.parametrize("policy", ["basic", "hybrid", "revisit"])
def test_drawing_again_does_not_favor_tokens_below_the_floor(policy):
    logits = MODEL(torch.zeros(1, 50)).logits[0, 2:] / 2
    usual = (logits.softmax(1) * (logits < logits.amax(1, keepdim=True) + math.log(0.02) / 2)).sum(1).mean()
    results = written(policy, rows=4, temperature=2, strength=0.01, patience=3, budget=3, tokens_per_step=8)
    assert (regrets(results) > -math.log(0.02)).mean() < usual
