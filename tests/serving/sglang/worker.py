"""What SGLang's scheduler and worker do around an algorithm, and algorithms for them: SGLang's own, or stand-ins."""

import random
from array import array
from functools import partial
from types import SimpleNamespace

import torch

from tests.serving.common import ENGINE, LENGTH, MASK, WIDTH, do_without, logits_at, prompt_of

BLOCK = 16
REAL = ENGINE == "sglang"
if REAL:
    do_without("torchvision", "IPython", "sgl_kernel", "gguf", "meteorjson")


class Req:
    def __init__(self, job, extra):
        self.job, self.rid, self.sampling_params = job, f"job-{job}", SimpleNamespace(custom_params=extra)
        self.origin_input_ids, self.output_ids = array("q", prompt_of(job)), array("q")
        self.return_logprob = False
        vars(self.sampling_params).update(frequency_penalty=0, presence_penalty=0, repetition_penalty=1)
        self.sampling_params.min_new_tokens = 0
        self.dllm_block_offset, self.dllm_algo_state, self.incomplete = 0, None, None

    @property
    def output_ids_through_stop(self):
        return self.output_ids[:LENGTH]


class JointThreshold:
    """Reveals the confident masks, and rewrites every token that is not the best one."""

    requires_separate_context_encoding, threshold = False, 0.5

    def __init__(self, config):
        self.block_size, self.mask_id, self.fdfo = config.block_size, config.mask_id, True

    @classmethod
    def validate_request(cls, req):
        return None

    def run(self, model_runner, batch, states):
        tokens = batch.input_ids.view(-1, BLOCK)
        states = [row != MASK if state is None else state for row, state in zip(tokens, states, strict=True)]
        done = self.step(batch, model_runner.forward(batch).logits_output.full_logits, states)
        return None, tokens.tolist(), done, [None if end else state for end, state in zip(done, states, strict=True)]

    def step(self, batch, logits, states):
        tokens = batch.input_ids.view(-1, BLOCK)
        confidence, best = logits.view(-1, BLOCK, WIDTH).softmax(2).max(2)
        confidence[tokens != MASK] = -1
        revealed = confidence >= confidence.topk(4).values[:, -1:].clamp(max=self.threshold)
        changed = (revealed | (tokens != MASK)) & ~torch.stack(states) & (best != tokens)
        tokens[changed] = best[changed]
        return (~changed.any(1)).tolist()


class Gemma4Renoise(JointThreshold):
    requires_separate_context_encoding, threshold = True, None

    def step(self, batch, logits, states):
        batch.input_ids.copy_(logits.argmax(1))
        return [True] * len(states)


class NemotronFastDiffuser(JointThreshold):
    """Takes each block's first token from a causal pass, and the rest in one step."""

    requires_separate_context_encoding = True

    def run(self, model_runner, batch, states):
        if batch.forward_mode.is_dllm_extend():
            batch.input_ids.view(-1, BLOCK)[:, 0] = torch.stack([state["seed"] for state in states])
            return super().run(model_runner, batch, states)
        output = model_runner.forward(batch).logits_output
        return output, [], None, [{"seed": token} for token in output.next_token_logits.argmax(1)]

    def step(self, batch, logits, states):
        batch.input_ids.copy_(torch.where(batch.input_ids == MASK, logits.argmax(1), batch.input_ids))
        return [True] * len(states)


def _is_nemotron(algorithm):
    return algorithm.__name__.endswith("NemotronFastDiffuser")


def build(algorithm, options=None, device="cpu", reporter=None):
    built = algorithm(config_for(algorithm, **options or {}))
    if hasattr(built, "allocate"):
        built.allocate(WIDTH, torch.device(device), reporter)
    return built


def config_for(algorithm, fdfo=True, **options):
    mask = -1 if algorithm.__name__.endswith("Gemma4Renoise") else MASK
    if not REAL:
        return SimpleNamespace(block_size=BLOCK, mask_id=mask, max_running_requests=4)
    from sglang.srt.dllm.config import DllmConfig

    if _is_nemotron(algorithm):
        return DllmConfig(algorithm.__name__, {}, BLOCK, MASK, 4, True)
    options = {"max_denoising_steps": 4} | options
    return DllmConfig(algorithm.__name__, options, BLOCK, mask, 4, fdfo, delete_token_id=0, split_token_id=1)


def drive(algorithm, extras, length=LENGTH, logits=logits_at, device="cpu"):
    """Each request's output. They join one by one, and change places on every round."""
    reqs, running, shuffler = [Req(*each) for each in enumerate(extras)], [], random.Random(0)
    waiting, whole = list(reqs), algorithm.requires_separate_context_encoding
    while waiting or running:
        running += [waiting.pop(0)] if waiting else []
        shuffler.shuffle(running)
        blocks = []
        for req in running:
            text = (req.origin_input_ids + req.output_ids).tolist()
            if whole:
                req.dllm_block_offset = len(text)
            blocks.append(req.incomplete or (text[req.dllm_block_offset :] + [MASK] * BLOCK)[:BLOCK])
        if _is_nemotron(type(algorithm)) and (fresh := [req for req in running if req.dllm_algo_state is None]):
            for req, state in zip(fresh, _round(algorithm, fresh, None, logits, device)[2], strict=True):
                req.dllm_algo_state = state
        tokens, accepted, states = _round(algorithm, running, blocks, logits, device)
        for req, row, done, state in zip(running, tokens, accepted, states, strict=True):
            req.incomplete, req.dllm_algo_state = None if done else row, state
            if done:
                req.output_ids.extend(row[len(req.origin_input_ids) + len(req.output_ids) - req.dllm_block_offset :])
                req.dllm_block_offset += BLOCK
        for req in [req for req in running if len(req.output_ids) >= length]:
            running.remove(req)
            if hasattr(algorithm, "finish"):
                algorithm.finish(req)
    return [req.output_ids.tolist()[:length] for req in reqs]


def _round(algorithm, reqs, blocks, logits, device):
    """With no blocks, it is a causal pass over the text so far."""
    jobs = [req.job for req in reqs for _ in range(BLOCK)]
    positions = [req.dllm_block_offset + i for req in reqs for i in range(BLOCK)]
    batch = SimpleNamespace(
        batch_size=len(reqs),
        input_ids=torch.tensor(blocks or [], device=device).flatten(),
        rids=[req.rid for req in reqs],
        forward_mode=SimpleNamespace(is_dllm_extend=lambda: blocks is not None),
        dllm_prompt_mask=None,
        dllm_input_preparation_state=None,
    )

    def forward(batch, **_):
        full = logits(jobs, positions).to(device)
        output = SimpleNamespace(full_logits=full, next_token_logits=full[::BLOCK].clone())
        return SimpleNamespace(logits_output=output, can_run_graph=False)

    embedding = torch.nn.Embedding(WIDTH, 8, _weight=torch.zeros(WIDTH, 8), _freeze=True)
    embedding.embed_scale = 1.0
    runner = SimpleNamespace(
        forward=forward,
        model=SimpleNamespace(get_input_embeddings=lambda: embedding, prepare_dllm_input_embeds=lambda *_: None),
        model_config=SimpleNamespace(hf_config=SimpleNamespace(text_config=SimpleNamespace(vocab_size=WIDTH))),
    )
    if not REAL:
        run = partial(algorithm.run, runner, batch, [req.dllm_algo_state for req in reqs])
        if not hasattr(algorithm, "serving"):
            return run()[1:]
        with algorithm.serving(reqs):
            return run()[1:]

    from sglang.srt.managers.tp_worker import TpModelWorker

    step = TpModelWorker._forward_batch_generation_dllm
    step = step if hasattr(algorithm, "serving") else getattr(step, "__wrapped__", step)
    result = step(SimpleNamespace(dllm_algorithm=algorithm, model_runner=runner), batch, SimpleNamespace(reqs=reqs))
    if algorithm.fdfo:
        return result.next_token_ids, result.accept_length_per_req_cpu, result.dllm_algo_state
    return batch.input_ids.view(-1, BLOCK).tolist(), [True] * len(reqs), [None] * len(reqs)
