"""The second model runner with a diffusion sampler: vLLM's own, or a small stand-in."""

import inspect
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.serving.common import MASK, WIDTH
from tests.serving.vllm import sampling
from tests.serving.vllm.scheduler import REAL, SLOTS
from tests.serving.vllm.second_runner import CANVAS, Sampler, SecondRunner, project, sampler_output

THRESHOLD = 0.9


def masked_runner(policy="confidence_threshold", device="cpu"):
    runner = SecondRunner(device=device)
    if not REAL:
        runner.sampler = MaskedDiffusionSampler(runner.device)
        return runner
    module = pytest.importorskip("vllm.model_executor.models.nemotron_dllm", reason="this vLLM has no masked sampler")
    states = module.NemotronLabsDiffusionRequestStates(SLOTS, CANVAS, MASK, CANVAS, runner.device)
    runner.sampler = module.MaskedDiffusionSampler(runner.sampler, WIDTH, states, 0, policy, THRESHOLD)
    return runner


def gemma_runner(device="cpu"):
    runner = SecondRunner(device=device)
    if not REAL:
        runner.sampler = DiffusionSampler(runner.device)
        return runner
    from vllm.model_executor.models import diffusion_gemma as module

    tiled = "compute_logits" in inspect.signature(module.DiffusionSampler).parameters
    runner.sampler = module.DiffusionSampler(
        runner.sampler,
        SimpleNamespace(canvas_length=CANVAS),
        WIDTH,
        module.DiffusionGemmaRequestStates(SLOTS, CANVAS, WIDTH, 4, runner.device, 8, 2),
        **{"compute_logits": project} if tiled else {},
        confidence_threshold=0.005,
        t_min=0.4,
        t_max=0.8,
        entropy_bound=0.1,
        embed_weight=torch.zeros(WIDTH, 8),
        normalizer=torch.ones(()),
    )
    return runner


class _Diffusion(Sampler):
    canvas_length, mask_token_id, threshold_mode, log_threshold = CANVAS, MASK, True, math.log(THRESHOLD)

    def __init__(self, device):
        super().__init__(device)
        canvas = torch.full((SLOTS, CANVAS), MASK, device=device)
        self.diffusion_states = SimpleNamespace(canvas=canvas, add_request=lambda slot: canvas[slot].fill_(MASK))
        vars(self.diffusion_states).update(pin_mask=canvas != MASK, seed_canvas=canvas.clone(), step_allowed=None)
        self.sampling_states, self.temperature = self, SimpleNamespace(gpu=torch.ones(SLOTS, device=device))

    def __call__(self, logits, batch):
        parts = zip(logits.split(np.diff(batch.cu_num_logits_np).tolist()), batch.idx_mapping_np.tolist(), strict=True)
        written = [self.step(part, slot) if len(part) else [] for part, slot in parts]
        return sampler_output(written, [len(tokens) for tokens in written], CANVAS, self.device)


def _filter_sampling_logits(logits, temperatures, top_k, top_p, mask_token_id):
    return sampling.apply_top_k_top_p(logits.clone(), top_k, top_p)


class MaskedDiffusionSampler(_Diffusion):
    def step(self, logits, slot):
        canvas = self.diffusion_states.canvas[slot, : len(logits)]
        confidence, tokens = logits.softmax(1).max(1)
        confidence = confidence.masked_fill(canvas != MASK, -1)
        canvas.copy_(torch.where(confidence >= confidence.max().clamp(0, THRESHOLD), tokens, canvas))
        if MASK in (written := canvas.tolist()):
            return []
        canvas.fill_(MASK)
        return written


class DiffusionSampler(_Diffusion):
    """One request to a tile, padded with zeros, and done in one step."""

    compute_logits = staticmethod(project)

    def step(self, hidden, slot):
        tile = torch.nn.functional.pad(hidden, (0, 0, 0, CANVAS - len(hidden)))
        return self.compute_logits(tile).argmax(1)[: len(hidden)].tolist()
