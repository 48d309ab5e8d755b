"""What vLLM's second model runner does around a sampler, and samplers for it: vLLM's own, or small stand-ins."""

import math
import os
import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.serving.common import ENGINE, LENGTH, MASK, WIDTH, do_without, logits_at, prompt_of

SLOTS, CANVAS, THRESHOLD = 3, 16, 0.9
REAL = ENGINE == "vllm"
if REAL:
    os.environ["TORCH_COMPILE_DISABLE"] = "1"
    do_without("torchvision")


def params(extra=None, **settings):
    if REAL:
        from vllm import SamplingParams

        return SamplingParams(**{"temperature": 0} | settings, extra_args=extra)
    defaults = {"temperature": 0, "watermarking": None, "max_tokens": 16, "detokenize": True}
    return SimpleNamespace(**defaults | settings, extra_args=extra)


class Table:
    """vLLM's own writes to its table through a Triton kernel. As there, a slot keeps its last request's tokens."""

    def __init__(self):
        self.all_token_ids = SimpleNamespace(gpu=torch.zeros(SLOTS, 256, dtype=torch.int32))
        self.total_len = SimpleNamespace(gpu=torch.zeros(SLOTS, dtype=torch.int32))
        self.draft_tokens = torch.zeros(SLOTS, CANVAS, dtype=torch.int64)
        self.free, self.slots = list(range(SLOTS)), {}

    def add_request(self, req_id, prompt_len, all_token_ids, num_computed_tokens, max_tokens):
        self.slots[req_id] = self.free.pop()
        self.total_len.gpu[self.slots[req_id]] = 0
        self.append(req_id, all_token_ids)

    def append(self, req_id, tokens):
        slot = self.slots[req_id]
        start = int(self.total_len.gpu[slot])
        self.all_token_ids.gpu[slot, start : start + len(tokens)] = torch.tensor(tokens)
        self.total_len.gpu[slot] += len(tokens)

    def remove(self, req_id):
        self.free.append(self.slots.pop(req_id))


def drive(sampler, extras, length=LENGTH, preempt=True):
    """Each request's output. They join one by one, change places on every step, and the first is preempted once."""
    table, states, shuffler = sampler.req_states, getattr(sampler, "diffusion_states", None), random.Random(0)
    outputs, waiting = [[] for _ in extras], list(range(len(extras)))
    torch.manual_seed(0)
    while waiting or table.slots:
        new = waiting.pop(0) if waiting and table.free else None
        if new is not None:
            tokens = prompt_of(new) + outputs[new]
            table.add_request(
                req_id=new,
                prompt_len=len(prompt_of(new)),
                all_token_ids=tokens,
                num_computed_tokens=0,
                max_tokens=length,
            )
            if states:
                states.add_request(table.slots[new])
            sampler.add_request(table.slots[new], params(extras[new]))
            sampler.apply_staged_writes()
        jobs = shuffler.sample(sorted(table.slots), len(table.slots))
        # The last canvas is cut short, as at the model's length limit. A diffusion prefill has no logits.
        sizes = [(job != new) * min(CANVAS, length - len(outputs[job])) if states else 1 for job in jobs]
        starts = [len(prompt_of(job)) + len(outputs[job]) for job in jobs]
        rows = [(job, at + i) for job, at, size in zip(jobs, starts, sizes, strict=True) for i in range(size)]
        hidden = torch.tensor(rows, dtype=torch.float32).reshape(-1, 2)
        batch = input_batch([table.slots[job] for job in jobs], np.array(starts), np.array(sizes))
        result = sampler(hidden if hasattr(sampler, "compute_logits") else project(hidden), batch)
        for job, tokens, count in zip(jobs, result.sampled_token_ids, result.num_sampled, strict=True):
            outputs[job] += tokens[:count].tolist()
            table.append(job, tokens[:count].tolist())
            if len(outputs[job]) >= length:
                table.remove(job)
            elif preempt and job == 0 and len(outputs[job]) >= 2 * CANVAS:
                preempt = False
                table.remove(job)
                waiting.append(job)
    return outputs


def project(hidden):
    return logits_at(*hidden.T)


def input_batch(slots, starts, sizes):
    scheduled = np.where(sizes, sizes, starts)
    bounds = np.cumsum([0, *scheduled], dtype=np.int32)
    return SimpleNamespace(
        num_reqs=len(slots),
        num_draft_tokens=int(sizes.sum()),
        idx_mapping_np=np.array(slots, np.int32),
        idx_mapping=torch.tensor(slots),
        cu_num_logits_np=np.cumsum([0, *sizes], dtype=np.int32),
        query_start_loc_np=bounds,
        query_start_loc=torch.from_numpy(bounds),
        num_scheduled_tokens=scheduled,
        num_computed_prefill_tokens_np=np.zeros_like(starts),
        prefill_len_np=starts,
        seq_lens_cpu_upper_bound=torch.from_numpy(starts + sizes),
    )


class Sampler:
    """Greedy, after its logits processors."""

    def __init__(self, *processors):
        self.req_states, self.logits_processors = Table(), processors

    def add_request(self, req_idx, sampling_params):
        for processor in self.logits_processors:
            processor.add_request(req_idx, sampling_params)

    def apply_staged_writes(self):
        for processor in self.logits_processors:
            processor.apply_staged_writes()

    def __call__(self, logits, batch):
        lengths = self.req_states.total_len.gpu[batch.idx_mapping]
        fields = {"idx_mapping": batch.idx_mapping, "idx_mapping_np": batch.idx_mapping_np, "pos": lengths.long() - 1}
        context = SimpleNamespace
        if REAL:
            from vllm.v1.worker.gpu.sample.logits_processor import LogitsContext as context

            fields |= {"expanded_idx_mapping": batch.idx_mapping, "expanded_local_pos": None, "input_ids": None}
        for processor in self.logits_processors:
            logits = processor.apply(logits, context(**fields, seq_lens_upper_bound_np=lengths.numpy()))
        return SimpleNamespace(sampled_token_ids=logits.argmax(1, keepdim=True), num_sampled=[1] * len(logits))


class _Diffusion(Sampler):
    canvas_length, mask_token_id, threshold_mode, log_threshold = CANVAS, MASK, True, math.log(THRESHOLD)

    def __init__(self):
        super().__init__()
        canvas = torch.full((SLOTS, CANVAS), MASK)
        self.diffusion_states = SimpleNamespace(canvas=canvas, add_request=lambda slot: canvas[slot].fill_(MASK))
        vars(self.diffusion_states).update(pin_mask=canvas != MASK, seed_canvas=canvas.clone(), step_allowed=None)

    def __call__(self, logits, batch):
        parts = logits.split(np.diff(batch.cu_num_logits_np).tolist())
        emitted = [self.step(*each) if len(each[0]) else each[0] for each in zip(parts, batch.idx_mapping, strict=True)]
        return SimpleNamespace(sampled_token_ids=emitted, num_sampled=[len(tokens) for tokens in emitted])


class MaskedDiffusionSampler(_Diffusion):
    def step(self, logits, slot):
        canvas = self.diffusion_states.canvas[slot, : len(logits)]
        confidence, tokens = logits.softmax(1).max(1)
        confidence[canvas != MASK] = -1
        revealed = confidence >= min(THRESHOLD, confidence.max())
        canvas[revealed] = tokens[revealed]
        if (canvas == MASK).any():
            return canvas[:0]
        emitted = canvas.clone()
        canvas.fill_(MASK)
        return emitted


class DiffusionSampler(_Diffusion):
    """One request to a tile, padded with zeros, and done in one step."""

    compute_logits = staticmethod(project)

    def step(self, hidden, slot):
        tile = torch.nn.functional.pad(hidden, (0, 0, 0, CANVAS - len(hidden)))
        return self.compute_logits(tile).argmax(1)[: len(hidden)]


def masked_sampler(policy="confidence_threshold"):
    if not REAL:
        return MaskedDiffusionSampler()
    base = _base()
    module = pytest.importorskip("vllm.model_executor.models.nemotron_dllm", reason="this vLLM has no masked sampler")
    states = module.NemotronLabsDiffusionRequestStates(SLOTS, CANVAS, MASK, CANVAS, torch.device("cpu"))
    return module.MaskedDiffusionSampler(base, WIDTH, states, 0, policy, THRESHOLD)


def gemma_sampler():
    if not REAL:
        return DiffusionSampler()
    import inspect

    base = _base()
    from vllm.model_executor.models import diffusion_gemma as module

    tiled = "compute_logits" in inspect.signature(module.DiffusionSampler).parameters
    return module.DiffusionSampler(
        base,
        SimpleNamespace(canvas_length=CANVAS),
        WIDTH,
        module.DiffusionGemmaRequestStates(SLOTS, CANVAS, WIDTH, 4, torch.device("cpu"), 8, 2),
        **{"compute_logits": project} if tiled else {},
        confidence_threshold=0.005,
        t_min=0.4,
        t_max=0.8,
        entropy_bound=0.1,
        embed_weight=torch.zeros(WIDTH, 8),
        normalizer=torch.ones(()),
    )


def _base():
    """The parts of vLLM's own Sampler that a diffusion sampler takes over."""
    import vllm.v1.worker.cpu.shm  # noqa: F401  (what vLLM's CPU worker does to run the GPU's code)
    from vllm.v1.worker.cpu.buffer_utils import UvaBuffer
    from vllm.v1.worker.gpu import buffer_utils

    buffer_utils.UvaBuffer = buffer_utils.NonUvaBuffer = UvaBuffer
    from vllm.v1.worker.gpu.sample.logprob import LogprobTokenIdsState
    from vllm.v1.worker.gpu.sample.states import SamplingStates

    return SimpleNamespace(
        req_states=Table(),
        sampling_states=SamplingStates(SLOTS, WIDTH),
        logprob_token_ids_state=LogprobTokenIdsState(SLOTS, torch.device("cpu")),
        logprobs_mode="raw_logprobs",
    )
