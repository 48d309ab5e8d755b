"""Loops that call a model, Dream's hooks, and transformers' generate."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from dlm_wm import WatermarkError, WatermarkWarning
from dlm_wm.embed.policies import POLICIES
from tests.loops import blank, like_dream, like_llada
from tests.synthetic import GPT2, MASK, PAD, Toy, key

PROMPTS = torch.tensor([[PAD, PAD, 0, 713], [0, 713, 16, 10]])
short_text = pytest.mark.filterwarnings("ignore:The identity cannot be read back")
SMALL_GPT2 = "distilbert/distilgpt2"
NEWLINES = [198, 628]
off = pytest.mark.filterwarnings("ignore:Strength 0")


@pytest.fixture(scope="module")
def wm():
    return key(colors=8)  # as a chat model's key has


def identities(wm, rows):
    return [wm.detect(row).identity for row in rows]


@pytest.mark.parametrize(
    ("model", "loop"),
    [
        ({}, {}),
        ({"dtype": torch.bfloat16}, {"temperature": 1.0}),
        ({"bare": True}, {"guidance": 2.0}),
        ({"shifted": True}, {"shifted": True}),
    ],
)
def test_a_wrapped_model_marks_any_loop(wm, model, loop):
    torch.manual_seed(0)
    wrapped = wm.wrap(Toy(**model), [1, 2], strength=9, shifted=loop.get("shifted"))
    assert identities(wm, like_llada(wrapped, PROMPTS, **loop)) == [1, 2]


def test_the_wrapper_passes_everything_through_and_its_methods_mark(wm):
    class WithLoop(Toy):
        def write(self):
            return like_llada(self, PROMPTS[1:])

    model = WithLoop()
    with pytest.warns(WatermarkWarning, match="without being called"):  # the first wrapper is replaced
        wrapped = wm.wrap(wm.wrap(model, 8), 9, strength=9).eval().to("cpu")
    assert isinstance(wrapped, WithLoop)
    assert wrapped.anchor is model.anchor
    assert identities(wm, wrapped.write()) == [9]
    assert not wm.detect(model.write()[0])


def test_a_plain_function_can_be_wrapped(wm):
    model = Toy()

    def function(ids, attention_mask=None):
        return (model(ids).logits,)

    canvas = blank(PROMPTS[1:], 16)
    assert not torch.equal(wm.wrap(function, 1)(canvas)[0], function(canvas)[0])


def test_a_wrapped_model_refuses_a_policy_and_says_where_to_go(wm):
    with pytest.raises(WatermarkError, match=r"wm\.hook.*wm\.generate"):
        wm.wrap(Toy(), 1, policy="refined")


def test_a_loop_with_another_mask_token_is_told(wm):
    with pytest.warns(WatermarkWarning, match="mask_id"):
        wm.wrap(Toy(), 1)(PROMPTS)


@short_text
def test_threads_share_no_state(wm):
    wrapped, prompts = wm.wrap(Toy(), 1), [PROMPTS[:1], PROMPTS[1:]]
    alone = [like_llada(wrapped, prompt, 24) for prompt in prompts]
    with ThreadPoolExecutor(2) as pool:
        assert all(map(torch.equal, alone, pool.map(lambda prompt: like_llada(wrapped, prompt, 24), prompts)))


@pytest.mark.parametrize("policy", POLICIES)
def test_dream_with_every_policy(wm, policy):
    torch.manual_seed(0)
    hook = wm.hook([1, 2], policy, strength=9)
    length, steps = (96, 32) if POLICIES[policy].slides else (64, 16)  # a frontier offers one mask a step
    canvas = like_dream(Toy(shifted=True), PROMPTS, length, **hook.dream(steps, temperature=0.5, top_k=50))
    assert torch.equal(canvas[:, :4], PROMPTS)
    assert MASK not in canvas
    assert identities(wm, canvas[:, 4:]) == [1, 2]
    assert bool(hook.refusals.sum() + hook.revocations.sum()) == (policy != "none")


@off
def test_at_strength_0_the_loops_are_unchanged(wm):
    def seeded(loop, model, **options):
        torch.manual_seed(0)
        return loop(model, PROMPTS, 16, **options)

    model = Toy()
    wrapped, arguments = wm.wrap(model, 1, strength=0), wm.hook(1, strength=0).dream(4, temperature=1.0)
    assert torch.equal(seeded(like_llada, model, temperature=1.0), seeded(like_llada, wrapped, temperature=1.0))
    assert torch.equal(seeded(like_dream, model, steps=4, temperature=1.0), seeded(like_dream, model, **arguments))


@pytest.fixture(scope="module")
def gpt2():
    tokenizer = AutoTokenizer.from_pretrained(SMALL_GPT2, padding_side="left", pad_token="<|endoftext|>")
    batch = tokenizer(
        ["The mayor said on Monday that the new plan", "Scientists say"], return_tensors="pt", padding=True
    )
    model = AutoModelForCausalLM.from_pretrained(SMALL_GPT2)

    def generate(model=model, length=104, **options):
        torch.manual_seed(0)
        options |= {"repetition_penalty": 1.2, "suppress_tokens": NEWLINES}  # or beam search loops
        ids = model.generate(**batch, max_new_tokens=length, min_new_tokens=length, pad_token_id=50256, **options)
        return tokenizer.batch_decode(ids[:, -length:])

    generate.model = model
    return generate


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"do_sample": True}, {"num_beams": 2}], ids=str)
def test_gpt2_under_sampling_and_beam_search(gpt2, options):
    wm = key(model=GPT2, colors=8)
    processor = wm.logits_processor([1, 2], strength=99, protect=False, temperature=int("do_sample" in options))
    assert identities(wm, gpt2(logits_processor=processor, **options)) == [1, 2]


@short_text
@pytest.mark.compat
def test_a_wrapped_gpt2_reads_the_temperature_itself(gpt2):
    wm, options = key(model=GPT2), {"do_sample": True, "temperature": 0.7, "top_k": 20, "length": 20}
    processor = wm.logits_processor(1, temperature=0.7, top_k=20)
    assert gpt2(wm.wrap(gpt2.model, 1), **options) == gpt2(logits_processor=processor, **options) != gpt2(**options)


@off
def test_at_strength_0_gpt2_is_unchanged(gpt2):
    processor = key(model=GPT2).logits_processor(1, strength=0)
    assert gpt2(logits_processor=processor, do_sample=True, length=12) == gpt2(do_sample=True, length=12)


def test_a_key_for_an_autoregressive_model_does_not_leave_a_loop_silently_unmarked(gpt2):
    wm, canvas = key(model=GPT2), blank(PROMPTS[1:], 16)
    with pytest.warns(WatermarkWarning, match="only its generate method marks"):
        wm.wrap(gpt2.model, 1)(canvas[:, :1])
    assert not torch.equal(wm.wrap(Toy(), 1, mask_id=MASK, protect=False)(canvas).logits, Toy()(canvas).logits)


def test_identities_are_never_spread_over_other_peoples_prompts():
    with pytest.raises(WatermarkError, match="2 identities for a batch of 4"):
        key(model=GPT2).logits_processor([1, 2])(torch.arange(8).view(4, 2), torch.zeros(4, 50257))


@pytest.mark.compat
def test_a_model_with_another_tokenizer_is_refused(wm, gpt2):
    with pytest.raises(WatermarkError, match="does not match"):
        wm.wrap(gpt2.model, 1)
