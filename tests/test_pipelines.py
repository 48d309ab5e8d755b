"""The installed diffusers pipelines."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import diffusers
import pytest
import torch
import transformers

from dlm_wm import Watermark, WatermarkError, WatermarkWarning
from dlm_wm.embed.policies import POLICIES
from tests.synthetic import EOS, GPT2, MASK, ROBERTA, Toy, key

PROMPTS = ["The city council voted on Tuesday to close the old bridge after engineers warned that", "Doctors say that"]
SCHEDULERS = {
    "block": lambda: diffusers.BlockRefinementScheduler(),
    "block, editing": lambda: diffusers.BlockRefinementScheduler(editing_threshold=0.0),
    "entropy": lambda: diffusers.EntropyBoundScheduler(),
    "ddim": lambda: diffusers.DiscreteDDIMScheduler(),
    "ddim, corrector": lambda: diffusers.DiscreteDDIMScheduler(corrector_steps=1, corrector_k=8),
}
off = pytest.mark.filterwarnings("ignore:Strength 0")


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

    def __init__(self, dtype):
        super().__init__()
        # Only the logits are in `dtype`: a CPU that must emulate bfloat16 takes minutes over the whole model.
        self.inner, self.dtype = transformers.AutoModelForMaskedLM.from_pretrained(ROBERTA), dtype
        self.banned = torch.as_tensor(key().fingerprint.vocabulary.not_words)
        self.device = self.inner.device

    def forward(self, ids, attention_mask, position_ids):
        hidden = self.inner.roberta(ids, attention_mask=attention_mask)[0]
        uses = torch.zeros(len(ids), len(self.banned)).scatter_add(1, ids, torch.ones(ids.shape)).clamp_max(3)
        logits = (self.inner.lm_head(hidden[:, -32:]) - 1.5 * uses[:, None]).to(self.dtype)
        return transformers.modeling_outputs.MaskedLMOutput(logits=logits.masked_fill(self.banned, -torch.inf))


@pytest.mark.parametrize(("temperature", "dtype"), [(0.0, torch.float32), (1.0, torch.bfloat16)])
def test_roberta_behind_llada2_with_default_arguments(wm, temperature, dtype):
    rows = [1, 2] if dtype == torch.bfloat16 else [1]  # one padded batch is enough
    output = call(wm.wrap(llada2(Roberta(dtype)), rows), PROMPTS[-len(rows) :], gen_length=120, temperature=temperature)
    assert identities(wm, output) == rows


@pytest.mark.compat
@pytest.mark.parametrize("policy", POLICIES)
def test_llada2_with_every_policy(wm, policy):
    wrapped = wm.wrap(llada2(Toy()), [1, 2], policy, strength=2)
    output = call(wrapped, gen_length=45, block_length=8, num_inference_steps=4)
    assert MASK not in output.sequences
    assert identities(wm, output) == [1, 2]


def test_pairs_across_block_borders_are_marked(wm):
    output = call(wm.wrap(llada2(Toy()), [1, 2], strength=2), gen_length=40, block_length=1, num_inference_steps=1)
    assert identities(wm, output) == [1, 2]


def test_editing_does_not_wash_the_mark_out(wm):
    def evidence(editing):
        wrapped = wm.wrap(llada2(Toy(spread=2.5)), 1, strength=4)
        output = call(wrapped, PROMPTS[1:], gen_length=96, block_length=16, editing_threshold=editing)
        return wm.detect(output.texts[0], identity=1).evidence

    assert evidence(0.01) > 0.9 * evidence(None) > 60


@pytest.mark.filterwarnings("ignore:The identity cannot be read back")
def test_one_row_may_end_while_another_goes_on(wm):
    class Ending(Toy):
        def forward(self, input_ids, **options):
            output = super().forward(input_ids)
            output.logits[0, 20:21, EOS] = 50
            return output

    output = call(wm.wrap(llada2(Ending()), [1, 2], "refined", strength=2), gen_length=48, block_length=8)
    assert len(output.texts[0].split()) < 8
    assert identities(wm, output) == [None, 2]


@off
def test_llada2_at_strength_0_is_unchanged(wm):
    pipeline, options = llada2(Toy()), {"gen_length": 13, "block_length": 8, "temperature": 1.0, "top_k": 9}
    wrapped = wm.wrap(pipeline, 1, strength=0)
    assert torch.equal(call(wrapped, **options).sequences, call(pipeline, **options).sequences)


def test_serving_two_identities_on_two_threads_leaves_the_pipeline_unmarked(wm):
    pipeline, options = llada2(Toy()), {"gen_length": 48, "block_length": 16, "num_inference_steps": 8}

    def serve(identity):
        return call(wm.wrap(pipeline, identity, strength=2).to("cpu"), PROMPTS[1:], **options).texts[0]

    with ThreadPoolExecutor(2) as pool:
        texts = list(pool.map(serve, [1, 2]))
    assert texts == [serve(1), serve(2)]
    assert [wm.verify(texts[0], 1), wm.verify(texts[1], 2), wm.verify(texts[0], 2)] == [True, True, False]
    assert not wm.detect(call(pipeline, **options).texts[0])


def test_a_short_output_is_reported(wm):
    with pytest.warns(WatermarkWarning, match="cannot be read back from 2 of 2"):
        call(wm.wrap(llada2(Toy()), 1), gen_length=4, block_length=4, return_dict=False)


def test_a_pipeline_with_another_tokenizer_is_refused():
    with pytest.raises(WatermarkError, match="does not match"):
        key(model=GPT2).wrap(llada2(Toy()), 1)


@cache
def tiny_gemma(dtype=torch.float32):
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
    text = sizes | {"vocab_size": 50265, "num_key_value_heads": 1, "head_dim": 16, "global_head_dim": 16}
    text |= {"num_experts": 2, "top_k_experts": 1, "moe_intermediate_size": 16, "num_global_key_value_heads": 1}
    vision = sizes | {"model_type": "gemma4_vision", "num_key_value_heads": 1, "head_dim": 16}
    torch.manual_seed(0)
    config = transformers.DiffusionGemmaConfig(text_config=text, vision_config=vision, canvas_length=16)
    processor = tokenizer()
    processor.chat_template = "{{ messages[0].content }}"
    return transformers.DiffusionGemmaForBlockDiffusion(config).to(dtype).eval(), processor


def gemma(scheduler, dtype=torch.float32):
    model, processor = tiny_gemma(dtype)
    pipeline = diffusers.DiffusionGemmaPipeline(model, SCHEDULERS[scheduler](), processor)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def call_gemma(pipeline, **options):
    options = {"gen_length": 48, "num_inference_steps": 4} | options
    return pipeline(prompt=["One day", "Two days"], generator=torch.Generator().manual_seed(0), **options)


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize(("temperature", "dtype"), [(0.0, torch.bfloat16), (1.0, torch.float32)])
def test_diffusion_gemma_with_every_scheduler(wm, scheduler, temperature, dtype):
    output = call_gemma(wm.wrap(gemma(scheduler, dtype), [1, 2]), temperature=temperature, gen_length=96)
    assert identities(wm, output) == [1, 2]


def test_diffusion_gemma_with_default_arguments_and_early_stopping(wm):
    assert wm.detect(wm.wrap(gemma("block"), 1)(prompt="One day", gen_length=80).texts[0]).identity == 1
    stopping = {"confidence_threshold": 100.0, "stability_threshold": 1, "num_inference_steps": 8}
    assert identities(wm, call_gemma(wm.wrap(gemma("ddim"), [1, 2], strength=2), **stopping)) == [1, 2]


@off
@pytest.mark.parametrize("scheduler", SCHEDULERS)
def test_diffusion_gemma_at_strength_0_is_unchanged(wm, scheduler):
    pipeline, options = gemma(scheduler), {"temperature": 1.0, "gen_length": 16}
    wrapped = wm.wrap(pipeline, 1, strength=0)
    assert torch.equal(call_gemma(wrapped, **options).sequences, call_gemma(pipeline, **options).sequences)


def test_diffusion_gemma_refuses_a_policy(wm):
    with pytest.raises(WatermarkError, match="no masks"):
        wm.wrap(gemma("block"), 1, "hybrid")


def test_generate_runs_both_pipelines(tmp_path):
    for part in tiny_gemma():
        part.save_pretrained(tmp_path)
    assert Watermark.create(tmp_path, secret=bytes(32)).generate("One day", 1, length=48, strength=2, seed=0).verified

    (tmp_path / "own.toml").write_text('loop = "llada2"\n')
    wm = Watermark.create(ROBERTA, profile=tmp_path / "own.toml", secret=bytes(32))
    result = wm.generate("One day", 1, "hybrid", model=Toy(), length=48, strength=2, seed=0)
    assert result.verified
    assert result.forward_passes > 6
