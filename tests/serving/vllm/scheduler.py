"""What vLLM's scheduler does to a model runner: it starts requests, reorders them, drafts, preempts and finishes."""

import os
import random
from dataclasses import dataclass, field
from types import SimpleNamespace

import torch

from dlm_wm.serving.vllm.hooks import attach
from tests.serving.common import ENGINE, LENGTH, WIDTH, do_without, prompt_of

SLOTS, DRAFTS, PREEMPTED_AT = 3, 3, 32
REAL = ENGINE == "vllm"
if REAL:
    os.environ["TORCH_COMPILE_DISABLE"] = "1"
    do_without("torchvision")
    from vllm.v1.sample.ops import topk_topp_sampler

    topk_topp_sampler.HAS_TRITON = False  # that kernel asks a GPU for its size, so use vLLM's other way


def params(extra=None, **settings):
    if REAL:
        from vllm import SamplingParams

        return SamplingParams(**{"temperature": 0} | settings, extra_args=extra)
    defaults = {"temperature": 0, "top_k": 0, "top_p": 1.0, "min_p": 0.0, "seed": None, "max_tokens": 16}
    defaults |= {"watermarking": None, "detokenize": True, "logprobs": None, "logprob_token_ids": None}
    return SimpleNamespace(**defaults | settings, extra_args=extra)


def config(drafts=0, **changes):
    """The parts of vLLM's configuration that the plugin reads. Each change goes to the part that has its name."""
    model = SimpleNamespace(runner_type="generate", return_sampling_mask=False, get_vocab_size=lambda: WIDTH)
    vars(model).update(is_diffusion=False, logprobs_mode="raw_logprobs")
    parallel = SimpleNamespace(nnodes=1, distributed_executor_backend="mp", pipeline_parallel_size=1)
    vars(parallel).update(tensor_parallel_size=1, prefill_context_parallel_size=1)
    speculation = SimpleNamespace(method="ngram", rejection_sample_method="standard", num_speculative_tokens=drafts)
    whole = SimpleNamespace(model_config=model, parallel_config=parallel, additional_config={}, watermark_config=None)
    vars(whole).update(speculative_config=speculation if drafts else None, use_v2_model_runner=False)
    for name, value in changes.items():
        setattr(next(part for part in (whole, model, parallel, speculation) if hasattr(part, name)), name, value)
    return whole


def attached(runner):
    runner.batch, _ = attach(runner, config(getattr(runner, "drafts", 0)))
    return runner


@dataclass(eq=False)
class Job:
    """A request, as a stand-in runner is told of it in each step."""

    id: str
    number: int  # of its prompt and its logits
    params: object
    output: list = field(default_factory=list)
    drafts: list = field(default_factory=list)
    room: int = 0  # the tokens that it may still write
    prefilling: bool = True  # its prompt is read in one step, which writes nothing

    @property
    def prompt(self):
        return prompt_of(self.number)

    @property
    def position(self):
        return len(self.prompt) + len(self.output)


def drive(runner, extras, length=LENGTH, *, preempt=True, drafter=None, numbers=None, name="request", **sampling):
    """Each request's output. They join one by one, change places on every step, and the first is preempted once."""
    numbers = range(len(extras)) if numbers is None else numbers
    jobs = [Job(f"{name}-{i}", numbers[i], params(extra, **sampling)) for i, extra in enumerate(extras)]
    waiting, running, finished, preempted, shuffler = list(jobs), [], set(), set(), random.Random(0)
    torch.manual_seed(0)
    while waiting or running or finished:
        new = [waiting.pop(0)] if waiting and len(running) < SLOTS else []
        running += new
        shuffler.shuffle(running)
        for job in running:
            job.prefilling, job.room = job in new, length - len(job.output)
            job.drafts = drafter(job)[: job.room - 1] if drafter and job.output and not job.prefilling else []
        news = SimpleNamespace(finished_req_ids=finished, preempted_req_ids=preempted, jobs=list(running))
        news.scheduled_new_reqs = [_new_request(job) for job in new if not job.output or runner.resumes_as_new]
        finished, preempted = set(), set()
        for job, tokens in zip(news.jobs, runner.execute_model(news), strict=True):
            job.output += tokens
            if len(job.output) >= length:
                running.remove(job)
                finished.add(job.id)
            elif preempt and job is jobs[0] and len(job.output) >= PREEMPTED_AT:
                preempt = False
                running.remove(job)
                preempted.add(job.id)
                waiting.append(job)
    return [job.output for job in jobs]


def _new_request(job):
    tokens = {"prompt_token_ids": job.prompt, "prefill_token_ids": job.prompt + job.output}
    return SimpleNamespace(req_id=job.id, sampling_params=job.params, prompt_len=len(job.prompt), **tokens)


def drafter_from(outputs):
    """Drafts from answers known beforehand, in varying numbers, with some of the drafts wrong."""
    choices = random.Random(1)

    def drafter(job):
        right = outputs[job.number][len(job.output) :][: choices.randint(0, DRAFTS)]
        return [token if choices.random() < 0.7 else choices.randrange(4, WIDTH) for token in right]

    return drafter
