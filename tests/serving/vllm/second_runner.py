"""What vLLM's second model runner does around its samplers: vLLM's own, or small stand-ins."""

from types import SimpleNamespace

import numpy as np
import torch

from tests.serving.common import WIDTH, logits_at
from tests.serving.vllm import sampling
from tests.serving.vllm.sampling import apply_top_k_top_p, per_row
from tests.serving.vllm.scheduler import DRAFTS, REAL, SLOTS

CANVAS = 16


class SecondRunner:
    max_num_reqs, resumes_as_new = SLOTS, True

    def __init__(self, drafts=0, device="cpu"):
        self.drafts, self.device = drafts, torch.device(device)
        self.sampler, self.rejection_sampler = _real_samplers() if REAL else (Sampler(self.device),) * 2
        self.req_states = self.sampler.req_states

    def execute_model(self, scheduler_output):
        for request_id in sorted(scheduler_output.finished_req_ids | scheduler_output.preempted_req_ids):
            self.req_states.remove_request(request_id)
        self.add_requests(scheduler_output)
        if not (jobs := scheduler_output.jobs):
            return []
        # A diffusion prefill has no logits, and its last canvas is cut short, as at the model's length limit.
        diffusion = hasattr(self.sampler, "diffusion_states")
        sizes = [min(CANVAS, job.room) * (not job.prefilling) if diffusion else 1 + len(job.drafts) for job in jobs]
        rows = [(job.number, job.position + i) for job, size in zip(jobs, sizes, strict=True) for i in range(size)]
        hidden = torch.tensor(rows, dtype=torch.float32, device=self.device).reshape(-1, 2)
        output = self.sample(hidden, self._input_batch(jobs, np.array(sizes), diffusion), None)[0]
        counts = output.num_sampled.tolist()
        return [row[:count] for row, count in zip(output.sampled_token_ids.tolist(), counts, strict=True)]

    def add_requests(self, scheduler_output):
        for new in scheduler_output.scheduled_new_reqs:
            self.req_states.add_request(new.req_id, new.prompt_len, new.prefill_token_ids, 0, 200)
            slot = self.req_states.req_id_to_index[new.req_id]
            if hasattr(self.sampler, "diffusion_states"):
                self.sampler.diffusion_states.add_request(slot)
            self.sampler.add_request(slot, new.sampling_params)
        if REAL and scheduler_output.scheduled_new_reqs:
            self.req_states.apply_staged_writes()
            self.sampler.apply_staged_writes()

    def sample(self, hidden_states, input_batch, grammar_output):
        logits = hidden_states if hasattr(self.sampler, "compute_logits") else project(hidden_states)
        verifies = self.drafts and input_batch.num_draft_tokens
        return ((self.rejection_sampler if verifies else self.sampler)(logits, input_batch),)

    def _input_batch(self, jobs, sizes, diffusion):
        slots = np.array([self.req_states.req_id_to_index[job.id] for job in jobs], np.int32)
        starts, prefilling = np.array([job.position for job in jobs]), np.array([job.prefilling for job in jobs])
        scheduled, ends = np.where(sizes, sizes, starts), np.cumsum([0, *sizes], dtype=np.int32)
        bounds, local = np.cumsum([0, *scheduled], dtype=np.int32), np.arange(ends[-1]) - ends[:-1].repeat(sizes)
        tokens = [token for job in jobs for token in [(job.prompt + job.output)[-1], *job.drafts]]
        arrays = {
            "idx_mapping": slots,
            "expanded_idx_mapping": slots.repeat(sizes),
            "expanded_local_pos": local.astype(np.int32),
            "cu_num_logits": ends,
            "query_start_loc": bounds,
            "logits_indices": np.arange(ends[-1]),
            "positions": starts.repeat(sizes) - 1 + local,
            "input_ids": np.array(tokens, np.int32),
            "seq_lens": (starts - 1 + sizes - prefilling).astype(np.int32),
        }
        return SimpleNamespace(
            **{name: torch.tensor(each, device=self.device) for name, each in arrays.items()},
            jobs=jobs,
            num_reqs=len(jobs),
            num_draft_tokens=int(sizes.sum()) - len(jobs) * (not diffusion),
            idx_mapping_np=slots,
            cu_num_logits_np=ends,
            query_start_loc_np=bounds,
            num_scheduled_tokens=scheduled,
            num_computed_prefill_tokens_np=np.zeros_like(starts),
            prefill_len_np=starts,
            seq_lens_cpu_upper_bound=torch.from_numpy(starts + sizes),
        )


def project(hidden):
    return logits_at(*hidden.cpu().T).to(hidden.device)


def _real_samplers():
    """Their kernels run in Triton's interpreter."""
    from vllm.v1.worker.cpu.buffer_utils import UvaBuffer
    from vllm.v1.worker.gpu import buffer_utils

    import vllm.v1.worker.cpu.shm  # noqa: F401  # isort: skip  (what vLLM's CPU worker does to run the GPU's code)

    buffer_utils.UvaBuffer = buffer_utils.NonUvaBuffer = UvaBuffer
    from vllm.v1.worker.gpu.sample.sampler import Sampler
    from vllm.v1.worker.gpu.spec_decode.rejection_sampler import RejectionSampler
    from vllm.v1.worker.gpu.states import RequestState

    cpu = torch.device("cpu")
    table = RequestState(SLOTS, 256, 256, CANVAS, WIDTH, cpu)
    sampler = Sampler(
        SimpleNamespace(reasoning_config=None), SLOTS, WIDTH, cpu, table, num_speculative_tokens=DRAFTS + 1
    )
    speculation = SimpleNamespace(num_speculative_tokens=DRAFTS, rejection_sample_method="standard")
    vars(speculation).update(enable_adaptive_verification=False, fly_entropy_threshold=0.0, fly_entropy_top_k=1)
    return sampler, RejectionSampler(sampler, speculation, cpu)


class Table:
    def __init__(self):
        self.free, self.req_id_to_index = list(range(SLOTS)), {}

    def add_request(self, req_id, *_):
        self.req_id_to_index[req_id] = self.free.pop()

    def remove_request(self, req_id):
        self.free.append(self.req_id_to_index.pop(req_id))


class Sampler:
    """It judges drafts too."""

    def __init__(self, device):
        self.req_states, self.device, self.params = Table(), device, {}
        self.needs_logits_processing = np.zeros(SLOTS, bool)

    def add_request(self, req_idx, sampling_params):
        self.params[req_idx], self.needs_logits_processing[req_idx] = sampling_params, sampling_params.temperature > 0

    def per_row(self, slots, name, neutral):
        return per_row([self.params[slot] for slot in slots.tolist()], name, neutral, self.device)

    def get_top_k_top_p(self, slots, *_):
        return self.per_row(slots, "top_k", WIDTH), self.per_row(slots, "top_p", 1.0), False

    def __call__(self, logits, batch):
        slots, speculating = batch.expanded_idx_mapping, bool(batch.num_draft_tokens)
        rows = slots, batch.idx_mapping, batch.idx_mapping_np, batch.positions, batch.input_ids
        processed = self.apply_sampling_params(
            logits, *rows, batch.expanded_local_pos, skip_top_k_top_p=not speculating
        )
        truncation = (None, None, False) if speculating else self.get_top_k_top_p(slots)
        drawn = self._sample_random(processed, slots, batch.idx_mapping_np, batch.positions, *truncation).tolist()
        self.raw_logits, written = logits, []  # from which vLLM works out log-probabilities
        for job, first in zip(batch.jobs, batch.cu_num_logits_np, strict=False):
            written.append(sampling.verify(drawn[first:], job.drafts))
        counts = [len(tokens) * (not job.prefilling) for job, tokens in zip(batch.jobs, written, strict=True)]
        return sampler_output(written, counts, 1 + DRAFTS * speculating, self.device)

    def apply_sampling_params(
        self,
        logits,
        expanded_idx_mapping,
        idx_mapping,
        idx_mapping_np,
        pos,
        input_ids,
        expanded_local_pos,
        skip_top_k_top_p=False,
    ):
        if not self.needs_logits_processing[idx_mapping_np].any():
            return logits
        slots, logits = expanded_idx_mapping, logits.clone()
        if (temperature := self.per_row(slots, "temperature", 1.0)) is not None:
            logits /= temperature[:, None]
        if (min_p := self.per_row(slots, "min_p", 0.0)) is not None:
            sampling.apply_min_p(logits, min_p)
        return logits if skip_top_k_top_p else apply_top_k_top_p(logits, *self.get_top_k_top_p(slots)[:2])

    def _sample_random(self, processed_logits, expanded_idx_mapping, idx_mapping_np, pos, top_k, top_p, fused):
        if (temperature := self.per_row(expanded_idx_mapping, "temperature", 0.0)) is None:
            return processed_logits.argmax(1)
        return sampling.draw(apply_top_k_top_p(processed_logits, top_k, top_p), temperature)


def sampler_output(written, counts, width, device):
    """As in vLLM, what lies past a row's count is not padding."""
    rows = [(tokens + [9] * width)[:width] for tokens in written]
    tokens, counts = (torch.tensor(each, dtype=torch.int32, device=device) for each in (rows, counts))
    return SimpleNamespace(sampled_token_ids=tokens, num_sampled=counts)
