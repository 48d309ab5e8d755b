"""A model inside a transformers pipeline, or inside an object of the user's."""

import pickle

import pytest
import torch
import transformers

from dlm_wm import WatermarkError, WatermarkWarning
from dlm_wm.readback import UnmarkedError
from tests.integrations.transformers.test_generate import Writer, causal_key, write
from tests.synthetic import GPT2, ROBERTA, key


@pytest.fixture(scope="module")
def wm(tmp_path_factory):
    return causal_key(tmp_path_factory.mktemp("profile"))


@pytest.fixture(scope="module")
def pipe():
    return transformers.pipeline(
        "text-generation", Writer(), tokenizer=transformers.AutoTokenizer.from_pretrained(ROBERTA)
    )


def ask(pipe, prompts="One day", length=96):
    return pipe(prompts, max_new_tokens=length, do_sample=False, return_full_text=False)


@pytest.mark.compat
def test_a_pipeline_marks_and_the_original_does_not(wm, pipe, quiet):
    with pickle.loads(pickle.dumps(wm.wrap(pipe, 5, strength=9))) as marked:
        assert isinstance(marked, type(pipe))
        assert wm.detect(ask(marked)[0]["generated_text"]).identity == 5
    assert not wm.detect(ask(pipe)[0]["generated_text"])


def test_a_strict_pipeline_keeps_all_of_its_output(wm, pipe):
    with pytest.raises(UnmarkedError) as caught:
        ask(wm.wrap(pipe, 5, strict=True), ["One day", "Two days"], 4)
    assert caught.value.output == ask(pipe, ["One day", "Two days"], 4)
    assert (caught.value.verified, caught.value.readable) == ([False, False], ["no", "no"])


def test_a_pipeline_that_is_fed_a_stream_is_not_taken_for_unmarked(wm, pipe, quiet):
    (answer,) = ask(wm.wrap(pipe, 5, strength=9), (prompt for prompt in ["One day"]))
    assert wm.detect(answer[0]["generated_text"]).identity == 5


def test_a_pipeline_with_another_tokenizer_is_refused(pipe):
    with pytest.raises(WatermarkError, match="does not match"):
        key(model=GPT2).wrap(pipe, 5)


class PassesOn(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.llm = model

    def __getattr__(self, name):
        return super().__getattr__(name) if name == "llm" else getattr(self.llm, name)


class BesideAnEncoder(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        config = transformers.BertConfig(hidden_size=12, num_hidden_layers=1, intermediate_size=4)
        self.model, self.parts = transformers.BertModel(config), torch.nn.ModuleDict({"writer": model})

    def forward(self, *args, **options):
        return self.parts["writer"].generate(*args, **options)

    def generate(self, *args, **options):
        return self(*args, **options)


class Plain:
    def __init__(self, model):
        self._lm = model

    def generate(self, *args, **options):
        return self._lm.generate(*args, **options)


class KeepsTheMethod:
    def __init__(self, model):
        self.lm, self.generate = model, model.generate


@pytest.mark.parametrize(
    "holder", [PassesOn, BesideAnEncoder, Plain, KeepsTheMethod, lambda model: Plain(PassesOn(model))]
)
def test_a_model_is_found_under_any_name(wm, holder, quiet):
    model = holder(Writer())
    assert wm.detect(write(wm.wrap(model, 5, strength=9), 64)[0]).identity == 5
    assert not wm.detect(write(model, 64)[0])


def test_a_model_out_of_reach_is_reported(wm):
    model = Plain(Writer())
    model.generate = lambda *args, **options: Writer().generate(*args, **options)
    with pytest.warns(WatermarkWarning, match="closure"):
        write(wm.wrap(model, 5), 2)
