"""At temperature 0, no integration chooses a token below 2% of the best one's probability, however hard it marks."""

import pytest
import torch

from tests.integrations.diffusers.test_pipelines import call_gemma, gemma_pipeline, llada2
from tests.integrations.masked.test_cached import LOOPS
from tests.integrations.transformers import test_gemma, test_generate
from tests.loops import Placed, assert_within_floor, like_dream, regrets, with_hook
from tests.synthetic import Toy, key

pytestmark = pytest.mark.filterwarnings("ignore:The identity cannot be read back")
PROMPT = torch.tensor([[0, 713, 16, 10]])
SPREAD, HARD = 3, {"strength": 1000}  # many tokens lie just below the floor, and δ would reach them
policies = pytest.mark.parametrize("policy", ["none", "hybrid"])
wrapped_or_not = pytest.mark.parametrize("how", ["wrapped", "logits_processor"])


@pytest.fixture(scope="module")
def wm():
    return key(colors=8)  # as a chat model's key has


def marked_generate(wm, model, how):
    """The model to call, and the arguments for its generate."""
    if how == "wrapped":
        return wm.wrap(model, 1, **HARD), {}
    return model, {"logits_processor": wm.logits_processor(1, **HARD)}


def gemma_regrets(shown, tokens):
    logits = torch.cat(list(shown.values()), dim=1)
    return logits.amax(-1) - logits.gather(2, tokens[..., None])[..., 0]


@pytest.mark.parametrize("loop", [name for name in LOOPS if name != "opaque cache"])
def test_a_wrapped_masked_model(wm, loop):
    model = Placed(spread=SPREAD, shifted=loop == "v2")
    wrapped = wm.wrap(model, 1, temperature=0, shifted=model.shifted, **HARD)
    assert_within_floor(regrets(model, 4, LOOPS[loop](wrapped, PROMPT)))


@policies
def test_a_hook(wm, policy):
    model = Toy(spread=SPREAD)
    tokens, _ = with_hook(model, wm.hook(1, policy, temperature=0, **HARD), PROMPT, 64, 8, temperature=0)
    assert_within_floor(regrets(model, 4, tokens))


@policies
def test_dreams_hooks(wm, policy):
    model = Toy(spread=SPREAD, shifted=True)
    canvas = like_dream(model, PROMPT, 64, **wm.hook(1, policy, **HARD).dream(8))
    assert_within_floor(regrets(model, 4, canvas[:, 4:]))


@policies
def test_llada2s_pipeline(wm, policy):
    model = Toy(spread=SPREAD)
    output = wm.wrap(llada2(model), 1, policy, **HARD)(input_ids=PROMPT, gen_length=60, num_inference_steps=4)
    assert_within_floor(regrets(model, 4, output.sequences))


@pytest.mark.parametrize("scheduler", ["block", "block, editing", "ddim"])
def test_diffusion_gemmas_pipeline(wm, monkeypatch, scheduler):
    pipeline = gemma_pipeline(scheduler)
    shown = test_gemma.speak(monkeypatch, pipeline.model, spread=SPREAD)
    output = call_gemma(wm.wrap(pipeline, 1, **HARD), ["One"], gen_length=test_gemma.CANVAS)
    assert_within_floor(gemma_regrets(shown, output.sequences))


@wrapped_or_not
def test_diffusion_gemmas_generate(wm, monkeypatch, how):
    model = test_gemma.tiny_gemma()[0]
    shown = test_gemma.speak(monkeypatch, model, spread=SPREAD)
    called, options = marked_generate(wm, model, how)
    assert_within_floor(gemma_regrets(shown, test_gemma.write(called, PROMPT, test_gemma.CANVAS, **options)))


@wrapped_or_not
def test_an_autoregressive_generate(tmp_path, how):
    model = test_generate.Writer(spread=SPREAD)
    called, options = marked_generate(test_generate.causal_key(tmp_path), model, how)
    assert_within_floor(regrets(model.toy, 4, test_generate.write(called, 64, PROMPT, **options)))
