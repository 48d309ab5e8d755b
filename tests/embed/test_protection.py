"""Where a second-best token is a wrong one, the mark leaves the model's own."""

import re

import pytest
import torch

from dlm_wm.embed.protection.legacy import OPENING
from tests.loops import like_llada
from tests.synthetic import MASK, WIDTH, key, words

pytestmark = pytest.mark.filterwarnings("ignore:The identity cannot be read back")
START = " Sure, here is what you asked me for just now."  # as long as an answer's opening, and a little more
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
    assert after[-12:].sum() >= 4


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
