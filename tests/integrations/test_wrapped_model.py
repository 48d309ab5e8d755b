"""A loop that is a method marks, whatever the model is wrapped in, and the original stays unmarked."""

import copy
import functools
import pickle
import types

import pytest
import torch
import transformers

from dlm_wm import WatermarkError
from tests.loops import like_llada
from tests.synthetic import MASK, WIDTH, Toy, key

pytestmark = pytest.mark.usefixtures("quiet")
PROMPT = torch.tensor([[0, 713, 16, 10]])


@pytest.fixture(scope="module")
def wm():
    return key(colors=8)  # as a chat model's key has


def write(model, prompt=PROMPT):
    return like_llada(model, prompt, 120, 12)[0]


class Model(transformers.PreTrainedModel):
    config_class = transformers.PretrainedConfig

    def __init__(self):
        super().__init__(transformers.PretrainedConfig())
        self.toy, self.linear = Toy(), torch.nn.Linear(1, 1)

    def forward(self, input_ids, attention_mask=None):
        return self.toy(input_ids)

    def diffusion_generate(self, prompt=PROMPT):
        return write(self, prompt)[None]

    def any_name(self):
        return write(self)[None]


class Served(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.network, self.device = model, model.device

    def forward(self, *args, **kwargs):
        return self.network(*args, **kwargs)

    def diffusion_generate(self):
        return self.network.diffusion_generate()

    def any_name(self):
        return self.network.any_name()


def with_lora(model):
    import peft

    return peft.get_peft_model(model, peft.LoraConfig(target_modules=["linear"]))


def attached(model, bind=types.MethodType):
    model.diffusion_generate, model.any_name = bind(Model.diffusion_generate, model), bind(Model.any_name, model)
    return model


def dispatched(model):
    import accelerate

    return accelerate.dispatch_model(model, {"toy": "cpu", "linear": "cpu"}, force_hooks=True)


def compiled(model):
    return torch.compile(model, backend="eager")


WRAPPERS = {
    "PEFT": with_lora,
    "compiled": compiled,
    "compiled PEFT": lambda model: compiled(with_lora(model)),
    "MethodType": attached,
    "partial": lambda model: attached(model, functools.partial),
    "dispatched": dispatched,
    "a module of the user's": Served,
}


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_methods_mark_behind(wm, wrapper):
    model = WRAPPERS[wrapper](Model())
    wrapped = wm.wrap(model, 9, temperature=0, strict=True).to("cpu").eval()
    assert isinstance(wrapped, type(model))
    marked = wrapped.diffusion_generate()[0]
    assert wm.detect(marked).identity == 9
    assert torch.equal(wrapped.any_name()[0], marked)
    assert torch.equal(write(wrapped), marked)  # and so it is biased once, not at each level
    assert not wm.detect(model.diffusion_generate()[0])


@pytest.mark.compat
def test_a_wrapped_model_compiles_and_runs_in_inference_mode(wm):
    model = Model()
    wrapped = wm.wrap(model, 9, temperature=0)
    with torch.inference_mode():
        marked = write(wrapped)
    assert wm.detect(marked).identity == 9
    assert torch.equal(write(compiled(wrapped)), marked)
    model.forward = torch.inference_mode()(model.forward)
    assert torch.equal(write(wrapped), marked)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))])
def test_a_wrapped_model_pickles(wm, duplicate):
    wrapped = wm.wrap(Model(), 9, temperature=0)
    assert torch.equal(write(wrapped), duplicate(wrapped).diffusion_generate()[0])


def test_a_model_is_never_marked_twice(wm):
    served = Served(wm.wrap(Model(), 8))
    with pytest.raises(WatermarkError, match="wrapped already"):
        wm.wrap(served, 9)
    assert wm.detect(write(served)).identity == 8


def test_eval_reaches_the_model_that_runs(wm):
    model = Model().train()
    wrapped = wm.wrap(model, 9).eval()
    assert (wrapped.training, model.training) == (False, False)
    assert wm.detect(write(wrapped)).identity == 9


def test_a_backbone_inside_is_left_alone(wm):
    class WithHead(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = torch.nn.Embedding(WIDTH, 4)

        def embed(self, ids):
            return self.model(ids)

    model, ids = WithHead(), torch.tensor([[0] + [MASK] * 12])
    assert torch.equal(wm.wrap(model, 9).embed(ids), model.embed(ids))


def test_a_model_of_no_known_class_is_found_under_any_name(wm):
    class Holder(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.denoiser = Toy()

        def diffusion_generate(self):
            return write(self.denoiser)[None]

    assert wm.detect(wm.wrap(Holder(), 9, temperature=0).diffusion_generate()[0]).identity == 9
