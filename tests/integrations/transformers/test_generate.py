"""A wrapped model whose loop is transformers' generate. The model is GPT-2's class, with a Toy's words."""

import pickle

import pytest
import torch
import transformers

from dlm_wm import WatermarkError
from dlm_wm.readback import UnmarkedError
from tests.loops import assert_within_floor, regrets
from tests.synthetic import WIDTH, Toy, key

PROMPT = torch.tensor([[0, 713, 16, 10]])


class Positions(torch.nn.Embedding):
    def forward(self, places):
        self.last = places
        return super().forward(places)


class Head(torch.nn.Module):
    def __init__(self, toy, positions):
        super().__init__()
        self.toy, self.positions = toy, positions

    def forward(self, hidden):
        places = self.positions.last[:, -hidden.shape[1] :].expand(hidden.shape[:2]) + 1
        return torch.full((*places.shape, WIDTH), -30.0).scatter_(2, self.toy.tokens[places], self.toy.scores[places])


class Writer(transformers.GPT2LMHeadModel):
    def __init__(self, **toy):
        sizes = {"n_embd": 4, "n_layer": 1, "n_head": 1, "vocab_size": WIDTH}
        super().__init__(transformers.GPT2Config(bos_token_id=0, eos_token_id=2, pad_token_id=1, **sizes))
        self.toy, self.transformer.wpe = Toy(shifted=True, **toy), Positions(1024, 4)
        self.lm_head = Head(self.toy, self.transformer.wpe)
        self.eval()


def causal_key(folder):
    (folder / "causal.toml").write_text('loop = "causal"\n[sampling]\ntemperature = 0.0\nwords_only = false\n')
    return key(colors=8, profile=folder / "causal.toml")


@pytest.fixture(scope="module")
def wm(tmp_path_factory):
    return causal_key(tmp_path_factory.mktemp("profile"))


def write(model, length=96, prompt=PROMPT, **options):
    torch.manual_seed(0)
    return model.generate(prompt, attention_mask=torch.ones_like(prompt), max_new_tokens=length, **options)[:, 4:]


@pytest.mark.compat
@pytest.mark.filterwarnings("ignore:The identity cannot be read back")
@pytest.mark.parametrize("settings", [{}, {"min_p": 0.5, "temperature": 0.7}, {"typical_p": 0.2}], ids=str)
def test_the_bias_acts_on_what_all_of_the_settings_leave(wm, settings):
    """With none, that is transformers' own top_k of 50. The mark must neither add a token nor drop one."""
    model, options = Writer(choices=200), {"do_sample": True, "output_scores": True, "return_dict_in_generate": True}
    plain, marked = (
        torch.cat(each.generate(PROMPT, max_new_tokens=24, **options, **settings).scores)
        for each in (model, wm.wrap(model, 1, strength=9))
    )
    assert torch.equal(plain.isfinite(), marked.isfinite())
    assert not torch.allclose(plain, marked, atol=0.5)
    assert marked.isfinite().sum(1).max() <= 50


def test_a_processor_with_context_2_in_bfloat16_in_a_list_of_ones_own():
    wm = key(colors=8, context=2)
    own = transformers.LogitsProcessorList([lambda ids, scores: scores.bfloat16(), wm.logits_processor([1, 2])])
    rows = write(Writer(), prompt=torch.cat([PROMPT, PROMPT + 1]), logits_processor=own, do_sample=True)
    assert [wm.detect(row).identity for row in rows] == [1, 2]


def test_a_processor_cuts_to_min_p_before_it_biases(wm):
    model = Writer()
    tokens = write(model, 48, logits_processor=wm.logits_processor(1, strength=1000, min_p=0.3))
    assert_within_floor(regrets(model.toy, 4, tokens), floor=0.3)


@pytest.mark.compat
@pytest.mark.parametrize("how", ["wrapped", "processor", "prompt lookup"])
def test_assisted_decoding_writes_what_plain_decoding_does(wm, how, quiet):
    model, assistant = Writer(), Writer()
    assistant.toy.scores[::5] *= -1  # so that some drafts are refused
    plain = write(wm.wrap(model, 1))
    if how == "processor":
        assisted = write(model, assistant_model=assistant, logits_processor=wm.logits_processor(1))
    else:
        drafts = {"assistant_model": assistant} if how == "wrapped" else {"prompt_lookup_num_tokens": 3}
        assisted = write(wm.wrap(model, 1), **drafts)
    assert torch.equal(assisted, plain)
    assert wm.detect(plain[0]).identity == 1


def test_an_assistant_with_another_tokenizer_is_refused(wm):
    with pytest.raises(WatermarkError, match="another tokenizer"):
        write(wm.wrap(Writer(), 1), assistant_model=Writer(), assistant_tokenizer=object())


def test_generate_reads_each_returned_row_back(wm):
    wrapped, prompts = wm.wrap(Writer(), [1, 2], strict=True), torch.cat([PROMPT, PROMPT + 1])
    rows = write(wrapped, prompt=prompts, num_beams=3, num_return_sequences=2)
    assert [wm.detect(row).identity for row in rows] == [1, 1, 2, 2]
    with pytest.raises(UnmarkedError, match="2 of 2") as caught:
        write(wrapped, 8, prompts)
    assert caught.value.output.shape == (2, 12)


@pytest.mark.parametrize("task", [None, "CAUSAL_LM"])
def test_generate_behind_peft_and_compile(wm, task, quiet):
    import peft

    config = peft.LoraConfig(task_type=task, target_modules=["c_attn"], fan_in_fan_out=True)
    model = torch.compile(peft.get_peft_model(Writer(), config), backend="eager")
    assert wm.detect(write(wm.wrap(model, 1))[0]).identity == 1
    assert not wm.detect(write(model)[0])


def test_a_processor_and_a_wrapped_model_pickle(wm, quiet):
    model, processor = Writer(), wm.logits_processor(1)
    marked = write(model, logits_processor=processor)
    processor, wrapped = pickle.loads(pickle.dumps((processor, wm.wrap(model, 1))))
    assert torch.equal(write(model, logits_processor=processor), marked)
    assert torch.equal(write(wrapped), marked)
