import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode

from dlm_wm import State, WatermarkError
from dlm_wm.embed.logits import best
from dlm_wm.embed.policies import POLICIES
from dlm_wm.scheme.identity import to_fragments
from tests.loops import blank, with_hook
from tests.synthetic import EOS, MASK, PAD, WIDTH, Toy, key, words

PROMPT = torch.tensor([[0, 713]])
BARE = {"protect": False, "salt": 0, "threshold": 1}  # the bias and nothing else


@pytest.fixture(params=[2, 3], ids="format {}".format)
def wm(request):
    return key(key_format=request.param)


def holding_and_failing(wm, length=2):
    """Tokens whose pairs all hold for identity 7 under salt 0, and another second token, whose pair has a low u."""
    fingerprint, pool, ids = wm.fingerprint, words(wm)[:400], [int(words(wm)[500])]
    payload, classes = to_fragments(wm.key, [7], [0])[0], wm.fingerprint.classes(pool)
    for _ in range(length - 1):
        ids.append(int(pool[fingerprint.holds(fingerprint.classes(np.full(400, ids[-1])), classes, payload)][0]))
    first = fingerprint.classes(np.full(400, ids[0]))
    if not wm.key.format.graded:
        return ids, int(pool[~fingerprint.holds(first, classes, payload)][0])
    ranks = fingerprint.scorer.pairs(first, classes).ranks(fingerprint.scorer.codewords(payload[None]))
    return ids, int(pool[ranks.argmin()])


@given(st.integers(1, 9000), st.integers(1, 12), st.integers(0, 99))
def test_the_candidates_are_the_best_tokens(width, count, seed):
    logits = torch.randn(12, width, generator=torch.Generator().manual_seed(seed))
    index = torch.arange(12).flip(0)[:count]
    scores, tokens = best(logits, index, 32)
    assert torch.equal(scores, logits[index].topk(min(32, width)).values)
    assert torch.equal(scores, logits[index].gather(1, tokens))


@pytest.mark.parametrize("context", [1, 2])
def test_the_work_of_a_step_does_not_grow_with_the_rows(context):
    class Calls(TorchFunctionMode, list):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            self.append(getattr(function, "__name__", ""))
            return function(*args, **(kwargs or {}))

    def calls(rows):
        hook, canvas = key(context=context).hook(list(range(rows)), temperature=0), blank(PROMPT.expand(rows, -1), 12)
        logits = Toy()(canvas).logits
        hook.bias(canvas, logits)
        with Calls() as seen:
            hook.bias(canvas, logits)
        return list(seen)

    assert calls(1) == calls(8)


def test_rows_do_not_affect_each_other(wm):
    canvas = blank(torch.tensor([[PAD, 0, 713], [0, 713, 16]]), 16)
    logits, hook = Toy()(canvas).logits, partial(wm.hook, temperature=0)
    assert torch.equal(hook([1, 2]).bias(canvas, logits)[1:], hook(2).bias(canvas[1:], logits[1:]))


def shifts_after(wm, text, logits, **marking):
    """What the bias adds at a mask after this output."""
    hook, canvas = wm.hook(7 if wm.key.layout.bits else None, **BARE | marking), torch.tensor([[0, *text, MASK]])
    hook.masks(blank(canvas[:, :1], len(text) + 1))
    hook.masks(canvas)
    return hook.bias_rows(logits[None].clone())[0] - logits


def only(tokens, scores):
    return torch.full((WIDTH,), -30.0).index_put((torch.as_tensor(tokens),), torch.as_tensor(scores).float())


@pytest.mark.parametrize("temperature", [0, 0.5, 2])
def test_a_pair_that_holds_gets_the_strength_asked_for_and_a_repeat_nothing(wm, temperature):
    (first, second), failing = holding_and_failing(wm)
    logits, options = only([second, failing], [0, 1]), {"strength": 2, "temperature": temperature}
    shifts = shifts_after(wm, [first], logits, **options)
    assert shifts.nonzero().tolist() == [[second]]
    assert float(shifts[second]) / (temperature or 1) == pytest.approx(math.log(2 * wm.key.layout.colors - 1))
    assert not shifts_after(wm, [first, second, first], logits, **options).any()


def test_a_loop_is_not_punished(wm):
    loop = words(wm)[:3].tolist()
    assert shifts_after(wm, loop * 20, only(words(wm)[:30], [7] + [0] * 29), temperature=0).abs().sum() == 0


@pytest.mark.parametrize("dummy", [EOS, 50118])
def test_dummy_tokens_neither_gain_on_words_nor_lose_first_place(wm, dummy):
    (first, second), _ = holding_and_failing(wm)
    shifts = shifts_after(wm, [first], only([second, dummy], [1, 0.9]), strength=1)
    assert (shifts[dummy], shifts.min()) == (0, 0)
    assert shifts[second] > 1
    assert not shifts_after(wm, [first], only([second, dummy], [0.9, 1]), strength=1).any()


def test_rows_that_a_grammar_has_emptied_stay_as_they_are(wm):
    canvas = blank(PROMPT, 3)
    logits = torch.full((1, 5, WIDTH), -torch.inf)
    logits[0, 3, words(wm)[0]] = 1
    assert torch.allclose(wm.hook(7, protect=False, temperature=0).bias(canvas, logits), logits)


@pytest.mark.parametrize(("known", "threshold"), [(None, 0.6), (None, 0.9), (0.7, 0.7)])
def test_the_same_positions_pass_a_confidence_threshold(known, threshold):
    canvas = blank(PROMPT, 300)
    canvas[0, 2::3] = torch.as_tensor(words(key())[:100])
    logits = Toy(choices=8, spread=2.5)(canvas).logits

    def bias(**marking):
        return key(colors=4).hook(7, temperature=0, **marking).bias(canvas, logits).softmax(-1).max(-1)

    plain, steady, free = logits.softmax(-1).max(-1), bias(threshold=known), bias(threshold=1)
    assert torch.equal(steady.values > threshold, plain.values > threshold)
    assert ((free.values > threshold) != (plain.values > threshold)).sum() > 10
    assert torch.equal(steady.indices, free.indices)
    assert (steady.indices != plain.indices).sum() > 20


@pytest.mark.parametrize(("gap", "kept"), [(3, True), (5, False)])
def test_a_token_is_defended_against_an_edit_only_above_the_floor(wm, gap, kept):
    (first, second), failing = holding_and_failing(wm)
    hook, canvas = wm.hook(7, **BARE), torch.tensor([[first, second]])
    hook.masks(torch.full_like(canvas, MASK))
    hook.bias(canvas, only([second, failing], [0, gap]).expand(1, 2, -1))
    assert hook.commit(canvas, torch.tensor([[first, failing]]))[0, 1] == (second if kept else failing)


def test_both_neighbors_count_even_across_a_line_break(wm):
    ids, hook = holding_and_failing(wm, 3)[0], wm.hook(7, strength=1, **BARE)
    hook.masks(torch.full((1, 4), MASK))
    canvas, logits = torch.tensor([[ids[0], 50118, MASK, ids[2]]]), only([ids[1]], [0]).expand(1, 4, -1)
    assert float(hook.bias(canvas, logits)[0, 2].max()) == pytest.approx(2 * math.log(wm.key.layout.colors))
    hook.commit(canvas, canvas.masked_fill(canvas == MASK, ids[1]))
    assert hook.left[0, 2] == hook.right[0, 2] == State.HOLDS


def test_a_masked_neighbor_counts_by_the_chance_that_the_pair_will_hold(wm):
    (first, second), failing = holding_and_failing(wm)
    logits = torch.stack([only([first], [0]), only([second, failing], [0, 5])])[None]
    biased = wm.hook(7, strength=1, **BARE).bias(torch.tensor([[MASK, MASK]]), logits)
    assert float(biased[0, 0, first]) == pytest.approx(math.log(wm.key.layout.colors) / (1 + math.exp(5)), rel=1e-3)


def test_only_masks_are_biased_and_the_input_is_left_alone(wm):
    canvas = blank(PROMPT, 3)
    logits = Toy()(canvas).logits
    kept, biased = logits.clone(), wm.hook(7, protect=False, temperature=0).bias(canvas, logits)
    assert torch.equal(logits, kept)
    assert (biased != logits).any(-1).tolist() == [[False, False, True, True, True]]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_loop_of_ones_own_carries_an_identity_for_each_row(policy):
    wm = key()
    torch.manual_seed(0)
    tokens, _ = with_hook(Toy(), wm.hook([1, 2], policy, strength=9), PROMPT.expand(2, -1), 64, 8)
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


def test_the_pace_sets_the_evidence():
    wm = key()

    def evidence(pace):
        options = {"length": 192, "tokens_per_step": 8, "block_length": 32, "seed": 0}
        results = wm.generate(["This"] * 2, [1, 2], model=Toy(choices=20), pace=pace, **options)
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
