"""One function for each kind of loop that a profile can name. Each writes one batch."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from transformers import LogitsProcessorList

from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.denoising import NO_MASK, DenoisingState, Step
from dlm_wm.embed.logits import draw
from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.generation.denoiser import Denoiser
from dlm_wm.generation.prompts import Prompt
from dlm_wm.generation.sampler import Sampled, Sampler
from dlm_wm.generation.shaping import Shaper
from dlm_wm.integrations.blocks import with_block_mask
from dlm_wm.integrations.diffusers.pipelines import run_pipeline
from dlm_wm.integrations.masked.transcript import until_end
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.shallow_copies import intercept, watch
from dlm_wm.integrations.transformers.processors import MarkingProcessor
from dlm_wm.loading import failures
from dlm_wm.loading.networks import Model
from dlm_wm.loading.profiles import Sampling
from dlm_wm.scheme.fingerprint import Fingerprint

_GLOBAL_GENERATOR = threading.Lock()  # DiffusionGemma's generate takes none of its own


@dataclass(frozen=True)
class Row:
    prompt: Prompt
    ids: list[int]
    suffix: list[int]
    identity: int
    generator: np.random.Generator

    def seed(self) -> int:
        return int(self.generator.integers(2**63))


@dataclass(frozen=True)
class Job:
    """What all the batches of one call share."""

    model: Model
    fingerprint: Fingerprint
    marking: EmbedConfig
    sampling: Sampling
    mask_id: int
    advance: Callable[[float], None]  # takes the share of the batch that is written
    on_step: Callable[[Step], None] | None = None

    def order(self, rows: list[Row]) -> EmbedRequest:
        return EmbedRequest(self.fingerprint, [row.identity for row in rows], self.marking)


def masked(job: Job, rows: list[Row], make_run: Callable[..., DenoisingState] = DenoisingState) -> Sampled:
    def on_step(step: Step) -> None:
        job.advance(float((step.canvas != job.mask_id).mean()))
        if job.on_step:
            job.on_step(step)

    return Sampler(
        Denoiser(network_of(job.model), job.model.profile),
        make_run(job.fingerprint, [row.identity for row in rows], job.marking, job.mask_id, len(rows)),
        job.sampling,
        job.model.end_ids,
        [row.ids for row in rows],
        [row.suffix for row in rows],
        [row.generator for row in rows],
    ).sample(on_step)


def causal(job: Job, rows: list[Row]) -> Sampled:
    network, sampling, end_ids = job.model.network, job.sampling, job.model.end_ids
    filler = end_ids[0] if end_ids else 0
    prompts = [row.ids or [job.model.tokenizer.bos_token_id or filler] for row in rows]
    start = max(map(len, prompts))
    ids = torch.tensor([[filler] * (start - len(prompt)) + prompt for prompt in prompts], device=network.device)
    attention = torch.arange(start) >= start - torch.tensor([len(prompt) for prompt in prompts])[:, None]
    shape = Shaper(sampling, job.fingerprint.vocabulary, NO_MASK, end_ids)
    mark = MarkingProcessor(job.order(rows), sampling.updated(top_k=0, top_p=1.0))
    regrets = []

    def choose(input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        """Draw here, so that each row has its own seed, and leave `generate` nothing but that token."""
        shaped = torch.cat([shape(row[None], ids) for row, ids in zip(scores, input_ids.cpu().numpy(), strict=True)])
        uniforms = np.array([row.generator.random() for row in rows])
        tokens = input_ids.new_tensor(draw(mark(input_ids, shaped), sampling.temperature, uniforms)[0])
        regrets.append((shaped.amax(1) - shaped.gather(1, tokens[:, None])[:, 0]).tolist())
        job.advance((input_ids.shape[1] - start) / sampling.length)
        return torch.full_like(scores, -torch.inf).scatter_(1, tokens[:, None], 0)

    written = network.generate(
        ids,
        attention_mask=attention.to(ids),
        logits_processor=LogitsProcessorList([choose]),
        max_new_tokens=sampling.length,
        do_sample=False,
        num_beams=1,
        eos_token_id=list(end_ids) or None,
        pad_token_id=filler,
    )
    tokens = [until_end(row, end_ids) for row in written[:, start:].tolist()]
    passes = np.array([min(len(row) + 1, sampling.length) for row in tokens])
    return Sampled(
        tokens, passes, [list(own[: len(row)]) for row, own in zip(tokens, zip(*regrets, strict=True), strict=True)]
    )


def llada2(job: Job, rows: list[Row]) -> Sampled:
    try:
        from diffusers import BlockRefinementScheduler, LLaDA2Pipeline
    except (ImportError, RuntimeError) as error:
        raise WatermarkError(
            f"Cannot import diffusers: {first_line(error)}. For one that fits transformers 4, run "
            'pip install ".[llada]" in dlm-wm\'s folder.'
        ) from error

    sampling, passes = job.sampling, np.zeros(len(rows), int)
    tokens: list[list[int]] = []
    network = watch(job.model.network, lambda *_, **__: np.add.at(passes, len(tokens), 1))
    pipeline = LLaDA2Pipeline(network, BlockRefinementScheduler(), job.model.tokenizer)
    pipeline.set_progress_bar_config(disable=True)
    for row in rows:
        output = run_pipeline(
            pipeline,
            job.order([row]),
            job.model.profile,
            input_ids=torch.tensor([row.ids]),
            gen_length=sampling.length,
            block_length=sampling.block_length,
            num_inference_steps=-(-sampling.block_length // sampling.tokens_per_step),
            temperature=sampling.temperature,
            top_k=sampling.top_k or None,
            top_p=sampling.top_p,
            mask_token_id=job.mask_id,
            generator=torch.Generator(pipeline.device).manual_seed(row.seed()),
            output_type="seq",
        )
        tokens.append(until_end(output.sequences[0, : sampling.length].tolist(), job.model.end_ids))
        job.advance(len(tokens) / len(rows))
    return Sampled(tokens, passes)


def diffusion_gemma(job: Job, rows: list[Row]) -> Sampled:
    """At temperature 0 the model keeps its own schedule, whose text is an argmax already."""
    network, sampling, passes = job.model.network, job.sampling, np.zeros(len(rows), int)
    schedule = {"t_min": 0.999 * sampling.temperature, "t_max": sampling.temperature} if sampling.temperature else {}
    tokens: list[list[int]] = []

    def count(input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        passes[len(tokens)] += 1
        return scores

    for row in rows:
        processors = LogitsProcessorList([count, MarkingProcessor(job.order([row]), sampling)])
        ids = torch.tensor([row.ids], device=network.device)
        with _GLOBAL_GENERATOR, torch.random.fork_rng(range(torch.cuda.device_count())):
            torch.manual_seed(row.seed())
            output = network.generate(ids, logits_processor=processors, max_new_tokens=sampling.length, **schedule)
        written = getattr(output, "sequences", output)[0, len(row.ids) :][: sampling.length]
        tokens.append(until_end(written.tolist(), job.model.end_ids))
        job.advance(len(tokens) / len(rows))
    return Sampled(tokens, passes)


def network_of(model: Model) -> Any:
    """A masked model that can be called as any other is, with token ids and a padding mask."""
    network, profile = model.network, model.profile
    if profile.attention_block:
        length = getattr(getattr(network, "config", None), "block_size", None) or profile.attention_block
        return with_block_mask(network, lambda: length, additive=False)
    if profile.timesteps and getattr(network, "dtype", None) in (torch.bfloat16, torch.float16):
        # MDLM makes its timestep features in float32, whatever its weights are in.
        return intercept(network, torch.autocast(network.device.type, network.dtype)(network.__call__))
    return network


def _guarded(loop: Callable[[Job, list[Row]], Sampled]) -> Callable[[Job, list[Row]], Sampled]:
    def run(job: Job, rows: list[Row]) -> Sampled:
        network = job.model.network
        training = [each for each in network.modules() if each.training] if hasattr(network, "modules") else []
        try:
            for module in training:  # dropout would spoil the text, and the seed would not repeat it
                module.training = False
            with failures.running(job.model.profile):
                return loop(job, rows)
        finally:
            for module in training:
                module.training = True

    return run


LOOPS: dict[str, Callable[[Job, list[Row]], Sampled]] = {
    "masked": _guarded(masked),
    "causal": _guarded(causal),
    "llada2": _guarded(llada2),
    "diffusion-gemma": _guarded(diffusion_gemma),
}
