"""After `wrap`, output carries the mark or the caller is told."""

import warnings
from functools import partial

import pytest
import torch

from dlm_wm import WatermarkWarning
from dlm_wm.readback import UnmarkedError
from tests.integrations.diffusers.test_pipelines import llada2
from tests.integrations.transformers.test_generate import Writer, causal_key
from tests.loops import Editing, Placed, blank, like_fast_dllm, like_llada, like_sdar, unmask
from tests.synthetic import EOS, MASK, Toy, key

PROMPT = torch.tensor([[0, 713, 16, 10]])
UNREAD = "cannot be read back from 1 of 1"
LOOPS = {
    "whole canvas": partial(like_llada, length=48, per_step=8),
    "sdar": partial(like_sdar, length=12),
    "dual cache": partial(like_fast_dllm, length=64, per_step=16, dual=True),
}


@pytest.fixture(scope="module")
def wm():
    return key(colors=8)  # as a chat model's key has


def growing(model, prompt, blocks=2):
    """Nothing in its calls says which block is the last."""
    canvas = prompt
    for _ in range(blocks):
        canvas = blank(canvas, 8)
        while (canvas == MASK).any():
            canvas = unmask(canvas, model(canvas).logits, 4, 0)
    return canvas[:, prompt.shape[1] :]


@pytest.mark.parametrize("loop", LOOPS)
def test_a_bare_model_tells_of_a_predictable_text_before_its_loop_returns(wm, loop):
    wrapped = wm.wrap(Placed(choices=1), 1)
    with pytest.warns(WatermarkWarning, match=UNREAD) as caught:
        LOOPS[loop](wrapped, PROMPT)
    assert [each.filename.endswith("loops.py") for each in caught] == [True]
    with pytest.raises(UnmarkedError, match=UNREAD):
        LOOPS[loop](wm.wrap(Placed(choices=1), 1, strict=True), PROMPT)


def test_every_failure_is_reported_under_pythons_default_filter(wm):
    wrapped = wm.wrap(Toy(choices=1), 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(2):
            LOOPS["whole canvas"](wrapped, PROMPT)
    assert len(caught) == 2


def test_an_end_token_ends_the_text(tmp_path):
    (tmp_path / "own.toml").write_text(f"end_ids = [{EOS}]\n")
    model = Toy()
    model.tokens[9, 0], model.scores[9, 0] = EOS, 50
    with pytest.raises(UnmarkedError, match=UNREAD):
        growing(key(profile=tmp_path / "own.toml").wrap(model, 1, strict=True), PROMPT, blocks=12)


def test_a_text_whose_end_cannot_be_foreseen(wm):
    with pytest.raises(UnmarkedError, match=UNREAD), wm.wrap(Toy(), 1, strict=True) as wrapped:
        growing(wrapped, PROMPT)
    wrapped = wm.wrap(Toy(), 1)
    growing(wrapped, PROMPT)
    with pytest.warns(WatermarkWarning, match="written earlier"):  # when the next begins,
        growing(wrapped, PROMPT)
    with pytest.warns(WatermarkWarning, match="written earlier"):  # or when the wrapper is dropped
        del wrapped


@pytest.mark.usefixtures("quiet")
def test_a_first_block_is_not_taken_for_a_whole_text(wm):
    assert wm.verify(growing(wm.wrap(Toy(), 1, strict=True, pace=1.6), PROMPT, blocks=10)[0], 1)


def test_a_method_is_read_back_as_it_returns_and_its_output_is_not_lost(wm):
    with pytest.raises(UnmarkedError, match=UNREAD) as caught:
        wm.wrap(Editing(), 1, strict=True).generate(PROMPT, gen_length=16)
    assert (caught.value.output.shape, caught.value.verified) == ((1, 16), [False])


@pytest.mark.usefixtures("quiet")
def test_a_method_that_writes_one_block_is_part_of_the_method_that_calls_it(wm):
    class Blockwise(Toy):
        def block_generate(self, canvas):
            return torch.cat([canvas, growing(self, canvas, blocks=1)], dim=1)

        def generate(self, canvas):
            for _ in range(10):
                canvas = self.block_generate(canvas)
            return canvas

    assert wm.verify(wm.wrap(Blockwise(), 1, pace=1.6).generate(PROMPT)[0, 4:], 1)


def test_a_method_that_goes_around_the_wrapper(wm):
    model = Toy()
    model.diffusion_generate = lambda prompt: like_llada(model, prompt, 4)
    with pytest.warns(WatermarkWarning, match="never ran.*diffusion_generate"):
        wm.wrap(model, 1).diffusion_generate(PROMPT)


def test_a_block_that_uses_the_original(wm):
    model = Toy()
    with pytest.raises(UnmarkedError, match="never ran"), wm.wrap(model, 1, strict=True):
        like_llada(model, PROMPT, 4)


def test_a_wrapper_that_is_ignored(wm, tmp_path):
    for own, target in ((wm, Toy()), (wm, llada2(Toy())), (causal_key(tmp_path), Writer())):
        with pytest.warns(WatermarkWarning, match="without being called") as caught:
            own.wrap(target, 1)
        assert [each.filename for each in caught] == [__file__]


def test_a_loop_with_another_mask_token(wm):
    with pytest.raises(UnmarkedError, match="mask_id"):
        like_llada(wm.wrap(Toy(), 1, mask_id=7, strict=True), PROMPT)
    with pytest.raises(UnmarkedError, match="mask_id"):
        like_sdar(wm.wrap(Placed(), 1, mask_id=7, strict=True), PROMPT)


@pytest.mark.usefixtures("quiet")
def test_a_method_says_its_own_mask_token_and_temperature(wm):
    model = Editing()
    told = wm.wrap(model, 1, pace=1.5, mask_id=7, temperature=0).generate(PROMPT, mask_id=7)
    assert torch.equal(wm.wrap(model, 1, pace=1.5).generate(PROMPT, mask_id=7), told)


def test_calls_that_cannot_be_pieced_together(wm):
    wrapped, canvases = wm.wrap(Toy(), 1, strict=True), [blank(PROMPT, 48), blank(PROMPT + 1, 48)]
    with pytest.raises(UnmarkedError, match="do not continue one text"):
        [wrapped(canvas) for canvas in canvases * 3]


@pytest.mark.usefixtures("quiet")
def test_an_error_in_the_loop_is_not_hidden(wm):
    def fail():
        with wm.wrap(Toy(), 1, strict=True) as wrapped:
            growing(wrapped, PROMPT)
            raise KeyError

    with pytest.raises(KeyError):
        fail()


def test_our_own_sampler_can_be_strict(wm):
    with pytest.raises(UnmarkedError, match=UNREAD):
        wm.generate("This", 1, model=Toy(), length=4, strict=True)
