import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dlm_wm import State, WatermarkError
from dlm_wm.embed.coupling import couple
from dlm_wm.embed.policies import POLICIES
from tests.loops import blank, with_hook
from tests.synthetic import EOS, MASK, WIDTH, Toy, key, marked_ids, words

PROMPT = torch.tensor([[0, 713]])


def coupled(mass, strength):
    """(K, K): row k is the distribution when color k is demanded."""
    colors = len(mass)
    return mass * couple(mass.expand(colors, -1), torch.eye(colors), torch.full((colors, 1), strength))


@given(st.sampled_from([2, 4, 16, 32]), st.integers(0, 1000), st.floats(0, 6), st.sampled_from([0.3, 1.0]))
def test_coupling_up_to_strength_1_leaves_the_average_unchanged(colors, seed, spread, strength):
    mass = (torch.randn(colors, generator=torch.Generator().manual_seed(seed)) * spread).softmax(0)
    assert torch.allclose(coupled(mass, strength).mean(0), mass, atol=1e-5)
    assert torch.allclose(coupled(mass, strength).sum(1), torch.ones(colors), atol=1e-5)


def test_the_demanded_color_gets_strength_times_k_times_its_mass():
    mass = torch.tensor([0.7, 0.2, 0.06, 0.04])
    assert torch.allclose(coupled(mass, 2.0).diagonal(), torch.tensor([1, 1, 0.48, 0.32]))
    assert not torch.allclose(coupled(mass, 2.0).mean(0), mass, atol=0.01)


@pytest.mark.parametrize(("strength", "unchanged"), [(1, True), (3, False)])
def test_at_strength_1_tokens_keep_their_probability_on_average_over_identities(strength, unchanged):
    wm, canvas = key(colors=4), blank(PROMPT, 1).expand(500, -1)
    pool, plain = torch.as_tensor(words(wm)[:6]), torch.tensor([0.7, 0.15, 0.06, 0.04, 0.03, 0.02])
    logits = torch.full((500, WIDTH), -torch.inf).index_copy(1, pool, plain.log().expand(500, -1))
    hook = wm.hook(list(range(500)), strength=strength)
    hook.masks(canvas)
    average = hook.bias_rows(logits).softmax(-1)[:, pool].mean(0)
    assert ((average - plain).abs().max() < 0.04) == unchanged


def test_dummy_tokens_and_repeats_keep_their_probability(wm):
    first, second = marked_ids(wm, 7, 2, rate=1)
    hook, canvas = wm.hook(7, strength=3), blank(PROMPT, 4)
    logits = Toy()(canvas).logits.index_fill(2, torch.tensor([EOS, 50118, second]), 1.0)
    hook.bias(canvas, logits)
    canvas[0, 2:5] = torch.tensor([first, second, first])
    before, after = logits[0, 5].softmax(0), hook.bias(canvas, logits)[0, 5].softmax(0)
    assert torch.allclose(before[[EOS, 50118, second]], after[[EOS, 50118, second]], rtol=1e-3)
    assert (before - after).abs().sum() > 0.5


@pytest.mark.parametrize(
    ("identity_is_in", "temperature", "pushed"), [(False, 0, True), (True, 0, False), (False, 1, False)]
)
def test_a_greedy_loop_is_broken_only_until_the_identity_is_in(wm, identity_is_in, temperature, pushed):
    loop = words(wm)[:3].tolist()
    text = torch.tensor([marked_ids(wm, 7, 50, rate=float(identity_is_in)) + loop * 8 + [MASK]])
    hook, logits = wm.hook(7, temperature=temperature), Toy()(text).logits
    logits[0, -1, loop[0]] = 7
    hook.masks(torch.full_like(text, MASK))
    assert (hook.bias(text, logits)[0, -1, loop[0]] < 7) == pushed


def test_both_neighbors_count_even_across_a_line_break(wm):
    ids, hook = marked_ids(wm, 7, 3, rate=1), wm.hook(7, strength=10)
    canvas = torch.tensor([[ids[0], 50118, MASK, ids[2]]])
    logits = hook.bias(canvas, torch.zeros(1, 4, WIDTH))
    hook.commit(canvas, torch.where(canvas == MASK, logits.argmax(-1), canvas))
    assert hook.left[0, 2] == hook.right[0, 2] == State.HOLDS


def test_only_masks_are_biased_and_the_input_is_left_alone(wm):
    canvas = blank(PROMPT, 3)
    logits = Toy()(canvas).logits
    kept, biased = logits.clone(), wm.hook(7).bias(canvas, logits)
    assert torch.equal(logits, kept)
    assert (biased != logits).any(-1).tolist() == [[False, False, True, True, True]]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_loop_of_ones_own_carries_an_identity_for_each_row(wm, policy):
    torch.manual_seed(0)
    tokens, _ = with_hook(Toy(), wm.hook([1, 2], policy, strength=2), PROMPT.expand(2, -1))
    assert [wm.detect(row).identity for row in tokens] == [1, 2]


@pytest.mark.parametrize("layout", [{"context": 2}, {"paper": True, "bits": 16}, {"colors": 4}, {"parity": False}])
def test_other_layouts_embed_and_read_back(layout):
    wm = key(**layout)
    assert wm.generate("This", 0xBEEF, model=Toy(), length=96, tokens_per_step=2, seed=0).verified


def test_a_hook_starts_afresh_on_the_next_text(wm):
    hook, texts = wm.hook(7, "refined"), []
    for _ in range(2):
        torch.manual_seed(0)
        texts.append(with_hook(Toy(), hook, PROMPT, length=16)[0])
    assert torch.equal(*texts)


def test_the_pace_sets_the_evidence(wm):
    def evidence(pace):
        results = wm.generate(["This"] * 2, [1, 2], model=Toy(choices=6), pace=pace, length=192, seed=0)
        return np.mean([wm.detect(each.tokens, identity=each.identity).evidence for each in results]) / 192

    assert 0.4 < evidence(0.5) < 0.75
    assert evidence(0.5) + 0.15 < evidence(0.9)


def test_shapes_that_do_not_fit_are_refused(wm):
    canvas = blank(PROMPT, 3)
    with pytest.raises(WatermarkError, match="do not fit"):
        wm.hook(7).bias(canvas, torch.zeros(1, 4, WIDTH))
    with pytest.raises(WatermarkError, match="2 identities for a batch of 1"):
        wm.hook([1, 2]).bias(canvas, torch.zeros(1, 5, WIDTH))
    with pytest.raises(WatermarkError, match="do not match"):
        wm.hook(7).bias(canvas, torch.zeros(1, 5, 30522))
