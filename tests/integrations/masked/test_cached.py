"""Loops that show the model part of a text, or go back over it."""

from functools import partial

import numpy as np
import pytest
import torch

from tests.loops import (
    Cache,
    Editing,
    OpaqueCache,
    Placed,
    assert_within_floor,
    blank,
    by_threshold,
    like_fast_dllm,
    like_fast_dllm_v2,
    like_llada,
    like_sdar,
    regrets,
    unmask,
)
from tests.synthetic import EOS, MASK, Toy, key

pytestmark = pytest.mark.usefixtures("quiet")
PROMPTS = torch.tensor([[0, 713, 16, 10, 1296, 9], [0, 970, 21, 117, 1296, 13]])
LOOPS = {
    "whole canvas": partial(like_llada, length=96),
    "sdar": partial(like_sdar, per_step=2),
    "a block a step": partial(like_sdar, per_step=4),
    "opaque cache": partial(like_sdar, kind=OpaqueCache, per_step=4),
    "prefix cache": like_fast_dllm,
    "dual cache": partial(like_fast_dllm, dual=True),
    "v2": like_fast_dllm_v2,
}


def wrap(model, identity=1, **options):
    return key(colors=8).wrap(model, identity, temperature=0, shifted=model.shifted, **{"pace": 1.6} | options)


def read(rows):
    return [key(colors=8).detect(row).identity for row in rows]


def evidence(rows, identities):
    return sum(
        key(colors=8).detect(row, identity=who, spans=False).evidence for row, who in zip(rows, identities, strict=True)
    )


@pytest.mark.parametrize("loop", LOOPS)
def test_the_text_is_followed_across_calls(loop):
    assert read(LOOPS[loop](wrap(Placed(shifted=loop == "v2"), [1, 2], strict=True), PROMPTS)) == [1, 2]


def test_by_default_a_canvas_is_marked_hard_enough_for_its_length():
    assert read(like_llada(wrap(Toy(), pace=None), PROMPTS[:1], 128, 16)) == [1]


def test_blocks_of_4_get_within_a_tenth_of_the_evidence_of_a_whole_canvas():
    """The same schedule, and a fixed strength, so that the pace cannot make up for pairs lost at the borders."""
    model, identities, prompts = Placed(), [1, 2, 3, 4], PROMPTS[:, :4].repeat(2, 1)
    whole, canvas = wrap(model, identities, strength=3), blank(prompts, 64)
    for first in np.repeat(np.arange(4, 68, 4), 4):
        part = slice(first, first + 4)
        canvas[:, part] = unmask(canvas[:, part], whole(canvas).logits[:, part], 1, 0)
    cached = like_sdar(wrap(model, identities, strength=3), prompts, 64)
    assert evidence(cached, identities) > 0.9 * evidence(canvas[:, 4:], identities) > 300


def test_tokens_that_are_committed_in_one_step_agree_with_each_other():
    identities, prompts = [1, 2, 3, 4], PROMPTS[:, :4].repeat(2, 1)
    at_once, in_turn = (
        evidence(like_sdar(wrap(Placed(spread=2), identities), prompts, 96, per_step=count), identities)
        for count in (4, 1)
    )
    assert at_once > 0.85 * in_turn > 300


@pytest.mark.parametrize("told", [{}, {"threshold": 0.55}], ids=str)
def test_a_threshold_loop_takes_as_many_steps_as_without_the_mark(told):
    model, threshold = Toy(spread=3), told.get("threshold", 0.7)
    marked, steps = by_threshold(wrap(model, **told), PROMPTS[:1], 128, threshold)
    assert 32 < steps == by_threshold(model, PROMPTS[:1], 128, threshold)[1] < 120
    assert read(marked) == [1]


@pytest.mark.parametrize("loop", ["sdar", "dual cache", "v2"])
def test_one_wrapper_writes_one_text_after_another(loop):
    wrapped = wrap(Placed(shifted=loop == "v2"))
    first, other, again = (LOOPS[loop](wrapped, PROMPTS[row : row + 1]) for row in (0, 1, 1))
    assert torch.equal(other, again)
    assert read([first[0], other[0]]) == [1, 1]


def test_the_next_turn_of_a_chat_is_a_text_of_its_own():
    model = Toy()
    wrapped = wrap(model)
    chat = torch.cat([PROMPTS[:1], like_llada(wrapped, PROMPTS[:1], 112, 14), PROMPTS[1:]], dim=1)
    assert torch.equal(like_llada(wrapped, chat, 112, 14), like_llada(wrap(model), chat, 112, 14))


def test_rows_that_have_ended_may_leave_the_batch(tmp_path):
    model, cache, answer = Placed(), Cache(), []
    model.generation_config = type("Config", (), {"eos_token_id": EOS})
    (tmp_path / "own.toml").write_text("[sampling]\nwords_only = false\n")
    wrapped = key(colors=8, profile=tmp_path / "own.toml").wrap(model, [1, 2], temperature=0, pace=1.6)
    wrapped(PROMPTS, past_key_values=cache, store_kv=True)
    for block in range(24):
        ids = torch.full((2 if block < 12 else 1, 8), MASK)
        while (ids == MASK).any():
            ids = unmask(ids, wrapped(ids, past_key_values=cache).logits, 4, 0)
        if block == 11:
            ids[0, -1] = EOS
        wrapped(ids, past_key_values=cache, store_kv=True)
        answer += ids[-1].tolist()
    assert read([answer[96:]]) == [2]


def test_guidance_in_two_calls():
    wrapped, canvas = wrap(Toy(spread=1.5)), blank(PROMPTS[:1], 96)
    for _ in range(24):
        prompted, bare = (wrapped(ids).logits for ids in (canvas, canvas.index_fill(1, torch.arange(6), MASK)))
        canvas = unmask(canvas, prompted + 2 * (prompted - bare), 4, 0)
    assert read(canvas[:, 6:]) == [1]
    assert regrets(Toy(spread=1.5), 6, canvas[:, 6:]).max() < 3.92


def test_a_loop_that_edits_its_tokens_keeps_the_mark_and_the_floor():
    model = Editing(spread=1.5)
    edited, unedited = (wrap(model).generate(PROMPTS, editing_threshold=each) for each in (0.0, 1.0))
    assert read(edited) == [1, 1]
    assert evidence(edited, [1, 1]) > 0.9 * evidence(unedited, [1, 1])
    assert_within_floor(regrets(model, 6, edited))


def test_an_edit_goes_through_when_the_token_has_sunk_below_the_floor():
    model = Toy()
    wrapped, canvas = wrap(model), blank(PROMPTS[:1], 96)
    for _ in range(12):
        canvas = unmask(canvas, wrapped(canvas).logits, 8, 0)
    model.tokens[:, 0], model.scores[:, 0] = 713, 9.0
    assert (wrapped(canvas).logits[0, 6:].argmax(-1) == 713).all()
