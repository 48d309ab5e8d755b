"""What vLLM's first model runner does around its samplers: vLLM's own where it has them, or small stand-ins."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.serving.common import WIDTH, logits_at
from tests.serving.vllm import sampling
from tests.serving.vllm.sampling import apply_top_k_top_p, per_row
from tests.serving.vllm.scheduler import DRAFTS, REAL, SLOTS


class FirstRunner:
    max_num_reqs, resumes_as_new = SLOTS, False

    def __init__(self, drafts=0, device="cpu"):
        self.drafts, self.device, self.requests = drafts, torch.device(device), {}
        self.input_batch, self.discard_request_mask = SimpleNamespace(req_ids=[]), SimpleNamespace(np=None)
        self._types = Sampler, RejectionSampler, Metadata, Processors, SimpleNamespace
        if REAL:
            self._types = _real_types()
        self.sampler = self._types[0]()
        self.rejection_sampler = self._types[1](self.sampler)

    def execute_model(self, scheduler_output):
        for new in scheduler_output.scheduled_new_reqs:
            self.requests[new.req_id] = SimpleNamespace(params=new.sampling_params, output_token_ids=[])
        if not (jobs := scheduler_output.jobs):
            return []
        self.input_batch.req_ids = [job.id for job in jobs]
        self.discard_request_mask.np = np.array([job.prefilling for job in jobs])
        rows = [(job.number, job.position + i) for job in jobs for i in range(1 + len(job.drafts))]
        output = self._sample(logits_at(*zip(*rows, strict=True)).to(self.device), self._speculation(jobs))
        written = []
        for job, row in zip(jobs, output.sampled_token_ids.tolist(), strict=True):
            written.append([token for token in row if token >= 0 and not job.prefilling])
            self.requests[job.id].output_token_ids += written[-1]
        return written

    def _sample(self, logits, spec_decode_metadata):
        if spec_decode_metadata is None:
            return self.sampler(logits=logits, sampling_metadata=self._metadata())
        return self.rejection_sampler(spec_decode_metadata, None, logits, self._metadata())

    def _metadata(self):
        params, device = [self.requests[each].params for each in self.input_batch.req_ids], self.device
        temperatures, processors = [float(each.temperature) for each in params], self._types[3]()
        if (min_p := per_row(params, "min_p", 0.0, device)) is not None:
            processors.argmax_invariant.append(SimpleNamespace(apply=lambda rows: sampling.apply_min_p(rows, min_p)))
        unused = {}
        if REAL:
            names = "max_num_logprobs prompt_token_ids frequency_penalties presence_penalties repetition_penalties"
            unused = dict.fromkeys([*names.split(), "allowed_token_ids_mask"]) | {"no_penalties": True}
            unused |= {"generators": {}, "output_token_ids": [], "bad_words_token_ids": {}}
        return self._types[2](
            temperature=torch.tensor(temperatures, device=device) if any(temperatures) else None,
            all_greedy=not any(temperatures),
            all_random=all(temperatures),
            top_k=per_row(params, "top_k", WIDTH, device),
            top_p=per_row(params, "top_p", 1.0, device),
            logitsprocs=processors,
            **unused,
        )

    def _speculation(self, jobs):
        counts = [len(job.drafts) for job in jobs]
        if not any(counts):
            return None
        ends = np.cumsum(np.add(counts, 1))
        arrays = {
            "draft_token_ids": [token for job in jobs for token in job.drafts],
            "cu_num_draft_tokens": np.cumsum(counts),
            "cu_num_sampled_tokens": ends,
            "target_logits_indices": np.setdiff1d(np.arange(ends[-1]), ends - 1),
            "bonus_logits_indices": ends - 1,
            "logits_indices": np.arange(ends[-1]),
        }
        tensors = {name: torch.tensor(each, dtype=torch.int32, device=self.device) for name, each in arrays.items()}
        return self._types[4](num_draft_tokens=counts, **tensors)


def _real_types():
    sampler = pytest.importorskip("vllm.v1.sample.sampler", reason="this vLLM has no first runner")
    import vllm.v1.worker.cpu.shm  # noqa: F401  (what vLLM's CPU worker does to run the GPU's code)
    from vllm.platforms import current_platform
    from vllm.v1.sample.logits_processor import LogitsProcessors
    from vllm.v1.sample.metadata import SamplingMetadata
    from vllm.v1.sample.rejection_sampler import RejectionSampler
    from vllm.v1.spec_decode.metadata import SpecDecodeMetadata

    current_platform.import_kernels()
    return sampler.Sampler, RejectionSampler, SamplingMetadata, LogitsProcessors, SpecDecodeMetadata


class Processors:
    def __init__(self):
        self.argmax_invariant = []


@dataclass
class Metadata:
    temperature: torch.Tensor | None
    all_greedy: bool
    all_random: bool
    top_k: torch.Tensor | None
    top_p: torch.Tensor | None
    logitsprocs: Processors


class Sampler:
    def __init__(self):
        self.topk_topp_sampler = self  # the plugin takes `apply_top_k_top_p` from that one's module

    def __call__(self, logits, sampling_metadata):
        return SimpleNamespace(sampled_token_ids=self.sample(logits, sampling_metadata)[0][:, None].int())

    @staticmethod
    def apply_temperature(logits, temperature, all_random):
        return logits.div_(torch.where(temperature > 0, temperature, 1.0)[:, None])

    def sample(self, logits, sampling_metadata):
        given = sampling_metadata
        if given.all_greedy:
            return logits.argmax(1), None
        logits = self.apply_temperature(logits, given.temperature, given.all_random)
        for processor in given.logitsprocs.argmax_invariant:
            logits = processor.apply(logits)
        return sampling.draw(apply_top_k_top_p(logits, given.top_k, given.top_p), given.temperature), None


def apply_sampling_constraints(logits, owners, given):
    if given.all_greedy:
        return logits
    top_k, top_p = (None if each is None else each[owners] for each in (given.top_k, given.top_p))
    return apply_top_k_top_p(Sampler.apply_temperature(logits, given.temperature[owners], False), top_k, top_p)


class RejectionSampler:
    def __init__(self, sampler):
        self.sampler = sampler

    def __call__(self, speculation, draft_probs, logits, given):
        counts, device = speculation.num_draft_tokens, logits.device
        last = self.sampler(logits[speculation.bonus_logits_indices], given).sampled_token_ids.tolist()
        owners = torch.tensor(np.arange(len(counts)).repeat(counts), device=device)
        judging = apply_sampling_constraints(logits[speculation.target_logits_indices], owners, given)
        drawn = judging.argmax(1) if given.all_greedy else sampling.draw(judging, given.temperature[owners])
        parts = zip(drawn.split(counts), last, speculation.draft_token_ids.split(counts), strict=True)
        rows = [sampling.verify(draws.tolist() + bonus, drafts.tolist()) for draws, bonus, drafts in parts]
        rows = [(row + [-1] * DRAFTS)[: DRAFTS + 1] for row in rows]
        return SimpleNamespace(sampled_token_ids=torch.tensor(rows, dtype=torch.int32, device=device))
