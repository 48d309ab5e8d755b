"""The shapes that an answer takes: after thinking, in two calls, from an encoder's input, and out of a beam search."""

import pytest
import torch
import transformers

from dlm_wm import Watermark, WatermarkError
from dlm_wm.readback import UnmarkedError
from tests.integrations import tiny
from tests.integrations.tiny import CHAT, EOS, PAD, Causal, table

short_text = pytest.mark.filterwarnings("ignore:The identity cannot be read back")
START = CHAT.shape[1]


def certain(logits, places):
    for place, token in places.items():
        logits[place, token] = 40
    return logits


@pytest.mark.parametrize(
    ("opening", "closing", "in_prompt", "profile"),
    [
        (tiny.THINK, tiny.END_THINK, False, ""),
        (tiny.THINK, tiny.END_THINK, True, ""),
        (tiny.MUSE, tiny.END_MUSE, False, 'thinking = ["<muse>", "</muse>"]\n'),
    ],
    ids=["written", "opened by the template", "the profile's markers"],
)
def test_the_read_back_is_of_the_text_after_the_thinking(opening, closing, in_prompt, profile):
    wm, model = tiny.key('loop = "causal"\n' + profile), Causal(certain(table(), {START: opening, 100: closing}))
    prompt = torch.cat([CHAT, torch.tensor([[opening]])], dim=1) if in_prompt else CHAT
    wrapped = wm.wrap(model, 1, strict=True)
    torch.manual_seed(0)
    with pytest.raises(UnmarkedError, match="Thinking") as caught:
        wrapped.generate(prompt, max_length=106, do_sample=True)
    assert wm.verify(caught.value.output[0, START:], 1)  # the thinking has the mark, which is free there
    assert wm.verify(wrapped.generate(prompt, max_length=200, do_sample=True)[0, 101:], 1)


def test_a_profile_needs_both_markers():
    with pytest.raises(WatermarkError, match="two markers"):
        tiny.key('thinking = ["<muse>"]\n')


@pytest.mark.parametrize("how", ["wrapped", "processor"])
@pytest.mark.parametrize("do_sample", [True, False])
def test_the_halves_of_a_continued_answer_add_up(how, do_sample):
    wm, model = tiny.key(), Causal(table(4, 0.3))

    def go_on(ids, length=75):
        settings = {"max_new_tokens": length, "do_sample": do_sample}
        if how == "processor":
            return model.generate(ids, logits_processor=wm.logits_processor(1, pace=0.7), **settings)
        return wm.wrap(model, 1, pace=0.7, strict=True).generate(ids, **settings)

    torch.manual_seed(0)
    try:
        half = go_on(CHAT)
    except UnmarkedError as error:
        half = error.output
    whole = go_on(go_on(half), 4)[0]  # a strict wrapper is content with four more tokens, since it reads the whole
    assert tiny.salt(wm, half[0, START:]) == tiny.salt(wm, whole[half.shape[1] :])
    assert wm.verify(whole[START:], 1)


@pytest.mark.compat
@pytest.mark.parametrize("how", ["wrapped", "processor"])
def test_each_source_has_its_own_salt_and_identity(how):
    wm, model = tiny.key(), tiny.encoder_decoder(table())
    sources = torch.tensor([[20, 21, EOS], [22, EOS, PAD], [23, 24, EOS]])
    settings = {"attention_mask": sources != PAD, "max_new_tokens": 110}
    if how == "wrapped":
        rows = wm.wrap(model, [1, 1, 2], strict=True).generate(sources, **settings)
    else:
        rows = model.generate(sources, logits_processor=wm.logits_processor([1, 1, 2]), **settings)
    assert [wm.detect(row).identity for row in rows] == [1, 1, 2]
    assert tiny.salt(wm, rows[0]) != tiny.salt(wm, rows[1])


@short_text
def test_an_encoders_output_varies_the_salt_too():
    model = tiny.encoder_decoder(table())
    encoded = model.encoder(torch.tensor([[20, 21], [22, 23]]))
    first, second = tiny.key().wrap(model, 1, pace=1).generate(encoder_outputs=encoded, max_new_tokens=48)
    assert not torch.equal(first, second)


@short_text
def test_text_that_is_copied_from_the_source_is_left_alone():
    logits = table(2, 0.2)
    copied, wrapped = logits[:64].argmax(1)[None], tiny.key().wrap(tiny.encoder_decoder(logits), 1, pace=2)
    assert torch.equal(wrapped.generate(copied, max_new_tokens=64)[:, 1:], copied)
    assert not torch.equal(wrapped.generate(CHAT, max_new_tokens=64)[:, 1:], copied)


@pytest.mark.compat
def test_a_key_for_an_encoder_decoder_needs_no_profile(tmp_path):
    model = tiny.encoder_decoder(table())
    model.config.save_pretrained(tmp_path)
    transformers.AutoTokenizer.from_pretrained(tiny.folder()).save_pretrained(tmp_path)
    wm = Watermark.create(tmp_path, secret=bytes(32))
    assert wm.verify(wm.wrap(model, 1).generate(CHAT, max_new_tokens=110)[0], 1)
    results = wm.generate(["balik", "balop kemuz zoryx"], [1, 2], model=model, length=110)
    assert [(each.verified, len(each.tokens)) for each in results] == [(True, 110)] * 2


@short_text
@pytest.mark.compat
@pytest.mark.parametrize("how", ["wrapped", "processor"])
@pytest.mark.parametrize("key_format", [2, 3])
def test_a_beam_search_ends_where_it_would_unmarked(how, key_format):
    """From position 40 on, ending is a little likelier than any word."""
    logits = table(16)
    logits[40:, EOS] = logits[40:].amax(1) + 0.5
    wm, model = tiny.key(key_format=key_format), Causal(logits)
    settings = {"num_beams": 3, "max_new_tokens": 80, "length_penalty": 0.0}
    settings |= {"return_dict_in_generate": True, "output_scores": True}
    plain = model.generate(CHAT, **settings)
    if how == "wrapped":
        marked = wm.wrap(model, 1, pace=2).generate(CHAT, **settings)
    else:
        marked = model.generate(CHAT, logits_processor=wm.logits_processor(1, pace=2), **settings)
    assert marked.sequences.shape == plain.sequences.shape
    assert float(marked.sequences_scores) == pytest.approx(float(plain.sequences_scores))
    assert not torch.equal(marked.sequences, plain.sequences)


@pytest.mark.parametrize("settings", [{}, {"do_sample": True}], ids=str)
def test_each_beam_keeps_its_own_state(settings):
    torch.manual_seed(0)
    wm, prompts = tiny.key(), torch.cat([CHAT, CHAT])
    wrapped = wm.wrap(Causal(table(16)), [1, 2], strict=True, pace=1.2)
    rows = wrapped.generate(prompts, num_beams=3, num_return_sequences=2, max_new_tokens=128, **settings)
    assert [wm.detect(row[START:]).identity for row in rows] == [1, 1, 2, 2]
