"""In transformers' generate the key replaces the caller's random numbers, and nothing else."""

import warnings

import pytest
import torch
from transformers import LogitsProcessorList, MinPLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

from dlm_wm import WatermarkWarning
from dlm_wm.readback import NeedsModelWarning, UnmarkedError
from tests.integrations import tiny
from tests.integrations.tiny import CHAT, EOS, Causal, table

pytestmark = pytest.mark.filterwarnings("ignore::dlm_wm.WatermarkWarning")
START = CHAT.shape[1]
ways = pytest.mark.parametrize("how", ["wrapped", "processor"])


def write(model, how="wrapped", length=48, prompt=CHAT, marking=(), **settings):
    options = {"pace": 0} | dict(marking)
    if how == "wrapped":
        model = tiny.key().wrap(model, 1, **options)
    else:
        settings["logits_processor"] = tiny.key().logits_processor(1, **options)
    return model.generate(prompt, max_new_tokens=length, **{"do_sample": True} | settings)[:, prompt.shape[1] :]


def evidence(rows):
    return sum(tiny.key().detect(row, identity=1, spans=False).evidence for row in rows) / len(rows)


@pytest.mark.compat
@pytest.mark.parametrize(
    ("how", "settings", "warper"),
    [
        ("wrapped", {"top_p": 0.8}, TopPLogitsWarper(0.8)),
        ("processor", {"top_k": 4}, TopKLogitsWarper(4)),
        ("processor", {"top_p": 0.8}, TopPLogitsWarper(0.8)),
        ("processor", {"min_p": 0.3}, MinPLogitsWarper(0.3)),
    ],
)
def test_the_draws_have_the_distribution_that_the_caller_asked_for(how, settings, warper, unread):
    """The processor is told nothing. The rows' prompts differ, so that their salts are independent."""
    torch.manual_seed(0)
    logits, prompts = table(12), CHAT.repeat(32, 1)
    prompts[:, 1] = 100 + torch.arange(32)
    tokens = write(Causal(logits), how, prompt=prompts, temperature=0.7, **settings)
    asked = warper(None, logits[START : START + 48] / 0.7).log_softmax(1)
    assert abs(tiny.surprise(asked, tokens)) < 3.5
    assert evidence(tokens[:2]) > 15


def test_a_loop_of_ones_own_may_cut_after_the_processor():
    torch.manual_seed(0)
    logits, ids, cut = table(12), CHAT.repeat(32, 1), TopPLogitsWarper(0.8)
    processor = tiny.key().logits_processor(1, temperature=0.7, top_p=0.8, pace=0)
    for place in range(START, START + 48):
        scores = cut(ids, processor(ids, logits[place].repeat(32, 1)) / 0.7)
        ids = torch.cat([ids, torch.multinomial(scores.softmax(1), 1)], dim=1)
    assert abs(tiny.surprise(cut(None, logits[START : START + 48] / 0.7).log_softmax(1), ids[:, START:])) < 3.5
    assert evidence(ids[:2, START:]) > 15


def test_a_processor_does_not_make_a_greedy_call_sample():
    """The profile says temperature 1."""
    logits = table()
    assert torch.equal(write(Causal(logits), "processor", do_sample=False)[0], logits[START : START + 48].argmax(1))


def test_a_later_processor_may_ban_the_keys_choice():
    def even_only(ids, scores):
        return scores.index_fill(1, torch.arange(1, tiny.WIDTH, 2), -torch.inf)

    torch.manual_seed(0)
    logits, ours = table(24), tiny.key().logits_processor(1)
    ids = Causal(logits).generate(
        CHAT, max_new_tokens=48, do_sample=True, logits_processor=LogitsProcessorList([ours, even_only])
    )
    tokens = ids[0, START:]
    assert (tokens % 2 == 0).all()
    assert (logits[torch.arange(48) + START, tokens] > -40).float().mean() > 0.9


@ways
def test_tries_and_sequences_differ_as_unmarked_ones_do_and_a_seed_repeats(how, unread):
    model = Causal(table())
    torch.manual_seed(0)
    first, second = (write(model, how, 64, num_return_sequences=4) for _ in range(2))
    torch.manual_seed(0)
    assert torch.equal(write(model, how, 64, num_return_sequences=4), first)
    rows = torch.cat([first, second])[:, 32:]
    alike = (rows[:, None] == rows).float().mean(2)[~torch.eye(8, dtype=torch.bool)]
    assert alike.mean() < 1.4 * table()[START + 32 : START + 64].softmax(1).square().sum(1).mean()


def test_one_processor_follows_one_call_after_another():
    model, processor = Causal(table()), tiny.key().logits_processor(1)

    def seeded(prompt):
        torch.manual_seed(0)
        return model.generate(prompt, max_new_tokens=24, do_sample=True, logits_processor=processor)

    first = seeded(CHAT)
    seeded(first[:, :-3])
    assert torch.equal(seeded(CHAT), first)


@pytest.mark.compat
@ways
def test_refused_drafts_leave_no_trace_in_a_sampled_text(how, unread):
    torch.manual_seed(0)
    logits = table()
    assistant = Causal(logits + torch.randn(logits.shape))
    assistant.generation_config.assistant_confidence_threshold = 0
    assistant.generation_config.num_assistant_tokens = 3
    assert evidence(write(Causal(logits), how, 64, assistant_model=assistant)) > 35  # 55 with no assistant


def test_the_three_answers_of_a_read_back():
    """Few words have a chance at each position, which only a reader with the model knows."""
    logits = table(1)
    logits[::3] = table(16)[::3]
    model = Causal(logits)

    def told(length, **options):
        torch.manual_seed(0)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            write(model, length=length, marking=options)
        return [each.category for each in caught if issubclass(each.category, WatermarkWarning)]

    assert [told(length) for length in (20, 135)] == [[WatermarkWarning], [NeedsModelWarning]]
    assert told(135, read_with="model", strict=True) == []
    with pytest.raises(UnmarkedError, match="takes the model") as caught:
        told(135, strict=True)
    assert (caught.value.verified, caught.value.readable) == ([False], ["model"])
    result = tiny.key().generate("balik", 1, model=model, length=135, pace=0, seed=0, read_with="model")
    assert (result.readable, result.verified) == ("model", True)


def test_steps_after_a_rows_end_are_no_evidence():
    def end_the_first_row(ids, scores):
        scores[0, EOS] = 99 if ids.shape[1] == 30 else -99
        return scores

    torch.manual_seed(0)
    settings = {"num_return_sequences": 2, "logits_processor": LogitsProcessorList([end_the_first_row])}
    with pytest.raises(UnmarkedError) as caught:
        write(Causal(table()), length=96, marking={"strict": True}, **settings)
    assert caught.value.readable == ["no", "key"]
