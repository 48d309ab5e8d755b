"""Every integration on the stand-in GPU. tests/test_devices.py runs this, and reads the JSON that it prints.

`python -m tests.on_fake_gpu [NAME...]` shows the lines at fault.
"""

import json
import logging
import os
import sys
import tempfile
import traceback
import warnings
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import diffusers
import torch
import transformers

from dlm_wm.serving import settings
from dlm_wm.serving.reports import Reporter
from dlm_wm.serving.sglang.algorithms import marked
from tests.fake_gpu import GPU, FakeGpu
from tests.serving.common import EXTRAS, MASK, WIDTH, logits_at, prompt_of, small_key
from tests.serving.sglang import worker
from tests.serving.vllm import scheduler
from tests.serving.vllm.diffusion_runners import gemma_runner, masked_runner
from tests.serving.vllm.first_runner import FirstRunner
from tests.serving.vllm.second_runner import SecondRunner

LENGTH, PER_STEP = 8, 4


class Denoiser(torch.nn.Module):
    """Its logits depend on the position alone."""

    config = generation_config = None

    def __init__(self):
        super().__init__()
        self.table = torch.nn.Parameter(logits_at([0] * 64, range(64)).to(GPU), requires_grad=False)
        self.device, self.dtype = GPU, torch.float32

    def forward(self, input_ids, attention_mask=None, position_ids=None):
        return SimpleNamespace(logits=self.table[: input_ids.shape[1]].repeat(len(input_ids), 1, 1))

    def diffusion_generate(self, inputs, generation_config=None, temperature=0.0, **hooks):
        canvas = blank(inputs)
        for step in range(LENGTH // PER_STEP):
            logits = self(canvas).logits.roll(1, 1)
            logits = hooks.get("generation_logits_hook_func", lambda *given: given[2])(step, canvas, logits)
            canvas = unmask(canvas, logits)
            canvas = hooks.get("generation_tokens_hook_func", lambda *given: given[1])(step, canvas, logits)
        return canvas


def prompt():
    return torch.tensor([prompt_of(0)] * 2, device=GPU)


def blank(prompt):
    return torch.cat([prompt, torch.full((len(prompt), LENGTH), MASK, device=GPU)], dim=1)


def unmask(canvas, logits):
    confidence, tokens = logits.softmax(-1).max(-1)
    best = confidence.masked_fill(canvas != MASK, -1).topk(PER_STEP).indices
    return torch.where(canvas == MASK, canvas.scatter(1, best, tokens.gather(1, best)), canvas)


def tokenizer():
    inner = small_key().fingerprint.vocabulary.tokenizer
    names = {"mask_token": "<mask>", "pad_token": "<unk>", "eos_token": "<split>"}
    built = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, **names)
    built.chat_template = "{{ messages[0].content }}"
    return built


def on_gpu(kind, config):
    with torch.device("cpu"):
        model = kind(config).eval().requires_grad_(False)
    model.set_attn_implementation("eager")
    return model.to(GPU)


def causal_model():
    sizes = {"n_embd": 8, "n_layer": 1, "n_head": 1, "n_positions": 64, "bos_token_id": 0, "eos_token_id": 1}
    return on_gpu(transformers.GPT2LMHeadModel, transformers.GPT2Config(vocab_size=WIDTH, pad_token_id=2, **sizes))


def gemma_model():
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 1}
    sizes |= {"num_key_value_heads": 1, "head_dim": 16}
    text = sizes | {"vocab_size": WIDTH, "num_experts": 2, "top_k_experts": 1, "moe_intermediate_size": 16}
    parts = {"text_config": text, "vision_config": sizes | {"model_type": "gemma4_vision"}, "canvas_length": LENGTH}
    model = on_gpu(transformers.DiffusionGemmaForBlockDiffusion, transformers.DiffusionGemmaConfig(**parts))
    model.set_experts_implementation("eager")
    return model


def own_loop(wm, temperature=0.0, policy="basic"):
    hook, model, canvas = wm.hook(7, policy, temperature=temperature, mask_id=MASK), Denoiser(), blank(prompt())
    while (canvas == MASK).any():
        canvas = hook.commit(canvas, unmask(canvas, hook.bias(canvas, model(canvas).logits)))


def wrapped_model(wm):
    with wm.wrap(Denoiser(), 7, temperature=0, mask_id=MASK) as model:
        canvas = blank(prompt())
        for _ in range(LENGTH // PER_STEP):
            canvas = unmask(canvas, model(canvas).logits)


def dream(wm):
    model = wm.wrap(Denoiser(), 7, shifted=True, mask_id=MASK)
    model.diffusion_generate(prompt(), max_new_tokens=LENGTH, steps=2, temperature=0.7, mask_token_id=MASK)


def own_sampler(wm, temperature):
    wm.generate(["baba babe"], 7, model=Denoiser(), length=LENGTH, tokens_per_step=PER_STEP, temperature=temperature)


def generate(wm, **options):
    wm.wrap(causal_model(), 7).generate(prompt(), max_new_tokens=3, **options)


def logits_processor(wm):
    processor = wm.logits_processor(7, temperature=0.7, top_p=0.9)
    causal_model().generate(prompt(), max_new_tokens=3, do_sample=True, temperature=0.7, logits_processor=processor)


def gemma(wm):
    wm.wrap(gemma_model(), 7).generate(prompt(), max_new_tokens=LENGTH, max_denoising_steps=2)


def llada2_pipeline(wm):
    pipeline = diffusers.LLaDA2Pipeline(Denoiser(), diffusers.BlockRefinementScheduler(), tokenizer())
    pipeline.set_progress_bar_config(disable=True)
    options = {"gen_length": LENGTH, "block_length": LENGTH, "num_inference_steps": 2, "temperature": 0.7}
    wm.wrap(pipeline, 7)(input_ids=prompt(), **options)


def gemma_pipeline(wm):
    pipeline = diffusers.DiffusionGemmaPipeline(gemma_model(), diffusers.BlockRefinementScheduler(), tokenizer())
    pipeline.set_progress_bar_config(disable=True)
    wm.wrap(pipeline, 7)(prompt="baba babe", gen_length=LENGTH, num_inference_steps=2)


def configured(wm):
    with tempfile.TemporaryDirectory() as folder:
        wm.save(f"{folder}/key.json")
        os.environ.update(DLM_WM_KEY=f"{folder}/key.json", DLM_WM_IDENTITY="7", DLM_WM_ALLOW="identity,opt-out")
        settings.current.cache_clear()
        return settings.current()


def vllm(wm, make, **sampling):
    ours, runner = configured(wm), scheduler.attached(make(device=GPU))
    runner.batch.reporter = Reporter(ours, logging.getLogger("test"))
    drafter = (lambda job: [20, 30]) if runner.drafts else None
    scheduler.drive(runner, EXTRAS[:2], 3, drafter=drafter, **sampling)
    runner.batch.place(runner.batch.admit("resumed", None, prompt_of(0)), [20, 30, 40])
    runner.batch.reporter.join()
    assert runner.batch.reporter.counts == {"too_short": 1, "opted_out": 1}


def sglang(wm, algorithm):
    ours = configured(wm)
    built = worker.build(marked(algorithm, ours), device=GPU, reporter=Reporter(ours, logging.getLogger("test")))
    worker.drive(built, EXTRAS[:2], 2, device=GPU)


ENGINES = {
    "vllm, first runner": partial(vllm, make=partial(FirstRunner, 2), temperature=0.7, top_p=0.9),
    "vllm, second runner": partial(vllm, make=partial(SecondRunner, 2), temperature=0.7, top_p=0.9),
    "vllm, masked": partial(vllm, make=masked_runner),
    "vllm, gemma": partial(vllm, make=gemma_runner),
    "sglang, masked": partial(sglang, algorithm=worker.JointThreshold),
    "sglang, gemma": partial(sglang, algorithm=worker.Gemma4Renoise),
    "sglang, nemotron": partial(sglang, algorithm=worker.NemotronFastDiffuser),
}
LIBRARIES = {
    "hook, greedy": own_loop,
    "hook, sampled": partial(own_loop, temperature=0.7, policy=None),
    "wrapped model": wrapped_model,
    "dream": dream,
    "own sampler, greedy": partial(own_sampler, temperature=0.0),
    "own sampler, sampled": partial(own_sampler, temperature=1.0),
    "generate, greedy": partial(generate, do_sample=False),
    "generate, sampled": partial(generate, do_sample=True, top_p=0.9),
    "logits processor": logits_processor,
    "gemma": gemma,
    "llada2 pipeline": llada2_pipeline,
    "gemma pipeline": gemma_pipeline,
}
OLDER_FORMAT = "vllm, second runner", "hook, greedy"  # the two paths through its bias


def run(scenario, wm, as_default):
    torch.manual_seed(0)
    error = None
    with FakeGpu() as gpu, GPU if as_default else nullcontext():
        try:
            scenario(wm)
        except Exception:
            error = traceback.format_exc(limit=-6)
    return {"error": error} | {name: getattr(gpu, name) for name in ("operations", "waits", "unordered", "not_on_mps")}


def main(names):
    warnings.simplefilter("ignore")  # these texts are too short to be read back
    transformers.logging.set_verbosity_error()
    results = {}
    for name, scenario in (ENGINES | LIBRARIES).items():
        if not names or name in names:
            results[name] = run(scenario, small_key(), as_default=False)
            results[f"{name}, default device"] = run(scenario, small_key(), as_default=True)
            if name in OLDER_FORMAT:
                results[f"{name}, format 2"] = run(scenario, small_key(key_format=2), as_default=True)
    print(json.dumps(results, indent=1))


if __name__ == "__main__":
    main(sys.argv[1:])
