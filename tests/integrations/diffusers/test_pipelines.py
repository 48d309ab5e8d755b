"""The installed diffusers pipelines."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace

import diffusers
import pytest
import torch
import transformers

from dlm_wm import Watermark, WatermarkError, WatermarkWarning
from dlm_wm.embed.policies import POLICIES
from dlm_wm.readback import UnmarkedError
from tests.integrations.transformers.test_gemma import CANVAS, speak, tiny_gemma
from tests.synthetic import EOS, GPT2, MASK, ROBERTA, Toy, key

PROMPTS = ["The city council voted on Tuesday to close the old bridge after engineers warned that", "Doctors say that"]
SCHEDULERS = {
    "block": lambda: diffusers.BlockRefinementScheduler(),
    "block, editing": lambda: diffusers.BlockRefinementScheduler(editing_threshold=0.0),
    "entropy": lambda: diffusers.EntropyBoundScheduler(),
    "ddim": lambda: diffusers.DiscreteDDIMScheduler(),
    "ddim, corrector": lambda: diffusers.DiscreteDDIMScheduler(corrector_steps=1, corrector_k=8),
}
short_text = pytest.mark.filterwarnings("ignore:The identity cannot be read back")
off = pytest.mark.filterwarnings("ignore:Strength 0")


@pytest.fixture(scope="module")
def wm():
    return key(colors=8)  # as a chat model's key has


@cache
def tokenizer():
    return transformers.AutoTokenizer.from_pretrained(ROBERTA, padding_side="left")


def llada2(model):
    pipeline = diffusers.LLaDA2Pipeline(model, diffusers.BlockRefinementScheduler(), tokenizer())
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def call(pipeline, prompts=PROMPTS, **options):
    batch = tokenizer()(prompts, padding=True, return_tensors="pt")
    inputs = {"input_ids": batch.input_ids[:, :-1], "attention_mask": batch.attention_mask[:, :-1]}
    return pipeline(**inputs, generator=torch.Generator().manual_seed(0), **options)


def identities(wm, output):
    return [wm.detect(text).identity for text in output.texts]


class Roberta(torch.nn.Module):
    """RoBERTa numbers positions its own way, and without a penalty it loops."""

    def __init__(self):
        super().__init__()
        self.inner = transformers.AutoModelForMaskedLM.from_pretrained(ROBERTA)
        self.banned = torch.as_tensor(key().fingerprint.vocabulary.not_words)
        self.device = self.inner.device

    def forward(self, ids, attention_mask, position_ids):
        hidden = self.inner.roberta(ids, attention_mask=attention_mask)[0]
        uses = torch.zeros(len(ids), len(self.banned)).scatter_add(1, ids, torch.ones(ids.shape)).clamp_max(3)
        logits = self.inner.lm_head(hidden[:, -32:]) - 1.5 * uses[:, None]
        return transformers.modeling_outputs.MaskedLMOutput(logits=logits.masked_fill(self.banned, -torch.inf))


@pytest.mark.slow
def test_roberta_behind_llada2(wm):
    output = call(wm.wrap(llada2(Roberta()), 1, strength=99), PROMPTS[1:], gen_length=110, num_inference_steps=8)
    assert identities(wm, output) == [1]


def test_llada2_samples_a_padded_batch_in_bfloat16(wm):
    wrapped = wm.wrap(llada2(Toy(dtype=torch.bfloat16)), [1, 2], strength=99)
    assert identities(wm, call(wrapped, gen_length=78, num_inference_steps=4, temperature=1.0)) == [1, 2]


@pytest.mark.parametrize("policy", POLICIES)
def test_llada2_with_every_policy(wm, policy):
    wrapped = wm.wrap(llada2(Toy()), [1, 2], policy, strength=9)
    output = call(wrapped, gen_length=69, block_length=16, num_inference_steps=3)
    assert MASK not in output.sequences
    assert identities(wm, output) == [1, 2]


def test_pairs_across_block_borders_are_marked(wm):
    output = call(
        wm.wrap(llada2(Toy()), 1, strength=9), PROMPTS[1:], gen_length=64, block_length=1, num_inference_steps=1
    )
    assert identities(wm, output) == [1]


def test_editing_does_not_wash_the_mark_out(wm):
    def evidence(editing):
        wrapped = wm.wrap(llada2(Toy(spread=1.5)), 1, strength=9)
        output = call(
            wrapped, PROMPTS[1:], gen_length=96, block_length=16, num_inference_steps=4, editing_threshold=editing
        )
        return wm.detect(output.texts[0], identity=1).evidence

    assert evidence(0.01) > 0.9 * evidence(None) > 60


@pytest.mark.filterwarnings("ignore:The identity cannot be read back")
def test_one_row_may_end_while_another_goes_on(wm):
    class Ending(Toy):
        def forward(self, input_ids, **options):
            output = super().forward(input_ids)
            output.logits[0, 20:21, EOS] = 50
            return output

    output = call(
        wm.wrap(llada2(Ending()), [1, 2], "refined", strength=9), gen_length=64, block_length=8, num_inference_steps=2
    )
    assert len(output.texts[0].split()) < 8
    assert identities(wm, output) == [None, 2]


@off
def test_llada2_at_strength_0_is_unchanged(wm):
    pipeline, options = llada2(Toy()), {"gen_length": 13, "block_length": 8, "temperature": 1.0, "top_k": 9}
    wrapped = wm.wrap(pipeline, 1, strength=0)
    assert torch.equal(call(wrapped, **options).sequences, call(pipeline, **options).sequences)


def test_serving_two_identities_on_two_threads_leaves_the_pipeline_unmarked(wm):
    pipeline, options = llada2(Toy()), {"gen_length": 64, "block_length": 16, "num_inference_steps": 2}

    def serve(identity):
        return call(wm.wrap(pipeline, identity, strength=9).to("cpu"), PROMPTS[1:], **options).texts[0]

    with ThreadPoolExecutor(2) as pool:
        texts = list(pool.map(serve, [1, 2]))
    assert texts == [serve(1), serve(2)]
    assert [wm.verify(texts[0], 1), wm.verify(texts[1], 2), wm.verify(texts[0], 2)] == [True, True, False]
    assert not wm.detect(call(pipeline, **options).texts[0])


def test_a_short_output_is_reported(wm):
    with pytest.warns(WatermarkWarning, match="cannot be read back from 2 of 2"):
        call(wm.wrap(llada2(Toy()), 1), gen_length=4, block_length=4, return_dict=False)


def test_a_strict_pipeline_raises_and_keeps_the_output_also_after_pickling(wm):
    wrapped = pickle.loads(pickle.dumps(wm.wrap(llada2(Toy()), 1, strict=True)))
    with pytest.raises(UnmarkedError, match="2 of 2") as caught:
        call(wrapped, gen_length=4, block_length=4)
    assert len(caught.value.output.texts) == 2


@short_text
@pytest.mark.compat
def test_llada2_gets_its_block_mask(wm):
    class Watched(Toy):
        config = SimpleNamespace(model_type="llada2_moe")

        def forward(self, input_ids, attention_mask, position_ids):
            masks.append(attention_mask)
            return super().forward(input_ids)

    masks, inputs = [], {"input_ids": torch.tensor([[1, 0, 713]]), "attention_mask": torch.tensor([[0, 1, 1]])}
    wm.wrap(llada2(Watched()), 1)(**inputs, gen_length=1, block_length=2)
    assert (masks[0] == 0).int().tolist() == [[[[1, 1, 0, 0], [0, 1, 0, 0], [0, 1, 1, 1], [0, 1, 1, 1]]]]
    assert masks[0].min() < -1e30


def test_a_pipeline_with_another_tokenizer_is_refused():
    with pytest.raises(WatermarkError, match="does not match"):
        key(model=GPT2).wrap(llada2(Toy()), 1)


def gemma_pipeline(scheduler, dtype=torch.float32):
    model, processor = tiny_gemma(dtype)
    pipeline = diffusers.DiffusionGemmaPipeline(model, SCHEDULERS[scheduler](), processor)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


@pytest.fixture
def gemma(monkeypatch):
    def build(scheduler, dtype=torch.float32):
        pipeline = gemma_pipeline(scheduler, dtype)
        speak(monkeypatch, pipeline.model)
        return pipeline

    return build


def call_gemma(pipeline, prompts=("One day", "Two days"), **options):
    options = {"gen_length": 2 * CANVAS, "num_inference_steps": 3} | options
    return pipeline(prompt=list(prompts), generator=torch.Generator().manual_seed(0), **options)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize(("temperature", "dtype"), [(0.0, torch.bfloat16), (1.0, torch.float32)])
def test_diffusion_gemma_with_every_scheduler(wm, gemma, scheduler, temperature, dtype):
    rows = [1, 2] if scheduler == "block" else [1]
    output = call_gemma(
        wm.wrap(gemma(scheduler, dtype), rows, strength=99),
        ["One day", "Two days"][: len(rows)],
        temperature=temperature,
    )
    assert identities(wm, output) == rows


def test_diffusion_gemma_with_no_generator_and_with_early_stopping(wm, gemma):
    assert (
        wm.detect(wm.wrap(gemma("block"), 1)(prompt="One day", gen_length=96, num_inference_steps=8).texts[0]).identity
        == 1
    )
    stopping = {"confidence_threshold": 100.0, "stability_threshold": 1, "num_inference_steps": 8}
    assert identities(wm, call_gemma(wm.wrap(gemma("ddim"), [1, 2], strength=9), **stopping)) == [1, 2]


@off
@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_diffusion_gemma_at_strength_0_is_unchanged(wm, gemma, scheduler):
    pipeline, options = gemma(scheduler), {"temperature": 1.0, "gen_length": 16, "prompts": ["One"]}
    wrapped = wm.wrap(pipeline, 1, strength=0)
    assert torch.equal(call_gemma(wrapped, **options).sequences, call_gemma(pipeline, **options).sequences)


def test_diffusion_gemma_refuses_a_policy(wm, gemma):
    with pytest.raises(WatermarkError, match="no masks"):
        wm.wrap(gemma("block"), 1, "hybrid")


@pytest.mark.compat
def test_generate_runs_llada2s_pipeline(tmp_path):
    (tmp_path / "own.toml").write_text('loop = "llada2"\n')
    wm = Watermark.create(ROBERTA, profile=tmp_path / "own.toml", secret=bytes(32))
    result = wm.generate("One day", 1, "hybrid", model=Toy(), length=96, tokens_per_step=4, strength=9, seed=0)
    assert result.verified
    assert result.forward_passes > 24
