"""Where a second-best token is a wrong one, the mark leaves the model's own."""

import re

import pytest
import torch

from tests.loops import like_llada
from tests.synthetic import CHAT, HUMAN, MASK, WIDTH, key, words

pytestmark = pytest.mark.filterwarnings("ignore:The identity cannot be read back")
OPENING = 8  # of a text that continues its prompt
START = " Sure, here is what you asked me for just now."  # as long as that, and a little more
END = " That should help with the rest of your work, and please write again soon if anything seems unclear."
# A prompt, and an answer whose part between « and » must stay as it is.
CASES = {
    "JSON": ("Describe her.", ' «{"name": "Maria from home", "tags": ["very kind", "quite tall"]}»'),
    "fence": ("Code please.", "\n«```\nfor each item in items print item\n```»\n"),
    "inline code": ("Code please.", " Run «`git push origin main`»."),
    "call": ("Code please.", " Call lookup«(first name, last name)»."),
    "assignment": ("Code please.", "\ntotal« = price times count»\n"),
    "digits": ("When?", " It was built in« 1889»."),
    "value word": ("Is it safe?", " It is« not» safe."),
    "copy": ("Repeat: the old ferry waited near the bridge", " Well,« the old ferry waited near the bridge»."),
    "calculation": ("What is 12 plus 7?", "« We add them and get the sum»"),
}


class Unsure(torch.nn.Module):
    """Wants a given text, and finds 30 other words nearly as good at each place."""

    device = torch.device("cpu")

    def __init__(self, ids):
        super().__init__()
        pool = torch.as_tensor(words(key()))
        others = pool[torch.randint(len(pool), (len(ids), 30), generator=torch.Generator().manual_seed(0))]
        self.logits = torch.full((len(ids), WIDTH), -30.0).scatter(1, others, -0.5)
        self.logits[range(len(ids)), ids] = 0

    def forward(self, input_ids, attention_mask=None):
        return self.logits[: input_ids.shape[1]].expand(len(input_ids), -1, -1).clone()


def changed(prompt, answer, loop, **marking):
    """For the parts before, between and after « and », whether the mark changed each token."""
    wm = key(colors=4)
    encode = wm.fingerprint.vocabulary.encode
    parts = [encode(part) for part in re.split("[«»]", START + answer + END * 2)]
    given, wanted = [0, *encode(prompt)], [token for part in parts for token in part]
    model, marking = Unsure(given + wanted), {"strength": 9, "temperature": 0} | marking
    if loop == "wrapped":  # all at once, so each value is chosen before the brace that opens its object is written
        wrapped = wm.wrap(model, 1, mask_id=MASK, **marking)
        tokens = like_llada(wrapped, torch.tensor([given]), len(wanted), len(wanted))[0].tolist()
    else:
        options = {"repeat_penalty": 0, "words_only": False, "tokens_per_step": 4, "length": len(wanted)}
        tokens = wm.generate(prompt, 1, loop, model=model, **options | marking).tokens
    return (torch.tensor(tokens) != torch.tensor(wanted)).split([len(part) for part in parts])


@pytest.mark.parametrize("loop", ["none", "wrapped"])
@pytest.mark.parametrize("case", CASES)
def test_what_has_one_right_form_stays_and_prose_is_marked(case, loop):
    before, exact, after = changed(*CASES[case], loop)
    assert not before[:OPENING].any()
    assert not exact.any()
    assert after[-20:].sum() >= 7  # a third of the last sentence. Which words change depends on the key.


@pytest.mark.parametrize("policy", ["hybrid", "revisit"])
def test_policies_leave_it_too(policy):
    before, exact, after = changed(*CASES["JSON"], policy)
    assert (bool(before[:OPENING].any()), bool(exact.any()), bool(after.any())) == (False, False, True)


def test_the_operator_can_switch_it_off():
    before, exact, _ = changed(*CASES["JSON"], "none", protect=False)
    assert before[:OPENING].any()
    assert exact.float().mean() > 0.4


@pytest.mark.parametrize(("prompt", "stray"), [("What does { mean, or ` or f(</s>", ""), ("Hello.", " 1) first] ")])
def test_a_stray_bracket_does_not_switch_the_mark_off(prompt, stray):
    """A special token ends a user's message. Without one, the text may be completing the prompt's code."""
    *_, after = changed(prompt, stray + "«.»", "none")
    assert after.float().mean() > 0.4


XLMR = "FacebookAI/xlm-roberta-base"
TEMPLATE = "<|im_start|>user\n{}<|im_end|>\n<|im_start|>assistant\n"
PROSE = " people often walk along the river and talk about their day"
LEAD_IN = "well here it is " * 7 + "now."  # longer than an answer's opening


def traded(before, text, request="Tell me.", model=CHAT, rival=None, **marking):
    """For each token of `text`, whether the mark gave any of a few greedy users another, at odds of 60 to 40."""
    wm = key(model=model) if model == CHAT else key(model=model, colors=4)
    vocabulary = wm.fingerprint.vocabulary
    prompt = vocabulary.encode(TEMPLATE.format(request) if model == CHAT else request)
    earlier, wanted = vocabulary.encode(before), vocabulary.encode(before + text)
    rivals = vocabulary.encode(rival or " house garden table window paper")
    users = [wm.identity_of(str(user)) for user in range(6 if rival else 3)]
    processor, found = wm.logits_processor(users, temperature=0, strength=9, **marking), []
    for place, token in enumerate(wanted):
        scores = torch.full((len(users), vocabulary.size), -30.0)
        scores[:, rivals], scores[:, token] = -0.4, 0
        marked = processor(torch.tensor([prompt + wanted[:place]] * len(users)), scores)
        found.append(bool((marked.argmax(1) != token).any()))
    return torch.tensor(found[len(earlier) :])


@pytest.mark.parametrize(
    ("before", "word", "rival"),
    [
        (" Das ist", " nicht", " auch"),
        (" Здесь", " нельзя", " можно"),
        (" Ella tiene", " dos", " tres"),
        (" Take it", " without", " with"),
        (" We went to", " Paris", " Berlin"),
    ],
)
def test_a_word_that_decides_is_not_traded(before, word, rival):
    before, rival = " a" * OPENING + before, rival + " house garden"  # a format 2 key may give two words one color
    assert not traded(before, word, model=XLMR, rival=rival).any()
    assert traded(before, word, model=XLMR, rival=rival, protect=False).any()


def test_a_parenthesis_of_prose_is_no_call_under_sentencepiece():
    assert traded(" a" * OPENING + " nice (", PROSE, model=XLMR).float().mean() > 0.7


@pytest.mark.parametrize(
    ("before", "aside"),
    [(" it rained.", True), (' he said "go."', True), (" the answer is", False), (" it lies at 3.", False)],
)
def test_a_parenthesis_is_traded_only_after_a_sentence(before, aside):
    assert traded(LEAD_IN + before, " (", rival=" then soon later").any() == aside


def test_the_opening_is_that_of_the_answer_after_the_thinking():
    found = traded(f"<think>{PROSE}</think>", PROSE * 3)
    assert not found[:24].any()
    assert found[24:].float().mean() > 0.7


@pytest.mark.parametrize(
    ("request_", "before"),
    [
        ("Tell me.", LEAD_IN + " it lies in [0, 1)."),
        ("Tell me.", "<think>a stray ` here</think>" + LEAD_IN),
        ("What are 10 things to see on a 3 day trip?", LEAD_IN + "\n1."),
        ("Tell me.", LEAD_IN + "\n| walking |"),
    ],
)
def test_the_mark_stays_on(request_, before):
    assert traded(before, PROSE, request_).float().mean() > 0.7


def test_common_pairs_of_a_long_prompt_are_no_copies():
    assert traded(LEAD_IN, " and the rest of it is in the way of the", HUMAN + "\n\nTell me.").float().mean() > 0.7
