"""One function for each kind of loop that a profile can name. Each writes one batch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from transformers import LogitsProcessorList

from dlm_wm.embed.logits import draw
from dlm_wm.embed.marking import Marking
from dlm_wm.embed.run import NO_MASK, Run, Step
from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.generation.denoiser import Denoiser
from dlm_wm.generation.loading import Model
from dlm_wm.generation.prompts import Prompt
from dlm_wm.generation.sampler import Sampled, Sampler
from dlm_wm.generation.shaping import Shaper
from dlm_wm.integrations.autoregressive import MarkingProcessor
from dlm_wm.integrations.shadows import watch
from dlm_wm.integrations.wrapping import marked_pipeline
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.profiles import Sampling


@dataclass(frozen=True)
class Row:
    prompt: Prompt
    ids: list[int]
    suffix: list[int]
    identity: int
    generator: np.random.Generator


@dataclass(frozen=True)
class Job:
    """What all the batches of one call share."""

    model: Model
    fingerprint: Fingerprint
    marking: Marking
    sampling: Sampling
    mask_id: int
    advance: Callable[[float], None]  # takes the share of the batch that is written
    on_step: Callable[[Step], None] | None = None


def masked(job: Job, rows: list[Row], make_run: Callable[..., Run] = Run) -> Sampled:
    def on_step(step: Step) -> None:
        job.advance(float((step.canvas != job.mask_id).mean()))
        if job.on_step:
            job.on_step(step)

    return Sampler(
        Denoiser(job.model.network, job.model.profile),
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
    identities, uncut = [row.identity for row in rows], sampling.updated(top_k=0, top_p=1.0)
    mark = MarkingProcessor(job.fingerprint, identities, job.marking, uncut)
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
    tokens = [_until_end(row, end_ids) for row in written[:, start:].tolist()]
    passes = np.array([min(len(row) + 1, sampling.length) for row in tokens])
    return Sampled(
        tokens, passes, [list(own[: len(row)]) for row, own in zip(tokens, zip(*regrets, strict=True), strict=True)]
    )


def llada2(job: Job, rows: list[Row]) -> Sampled:
    from diffusers import BlockRefinementScheduler, LLaDA2Pipeline

    sampling = job.sampling
    options = {
        "block_length": sampling.block_length,
        "num_inference_steps": -(-sampling.block_length // sampling.tokens_per_step),
        "top_k": sampling.top_k or None,
        "top_p": sampling.top_p,
        "mask_token_id": job.mask_id,
    }
    return _through_pipeline(
        job,
        rows,
        lambda network: LLaDA2Pipeline(network, BlockRefinementScheduler(), job.model.tokenizer),
        lambda row: options | {"input_ids": torch.tensor([row.ids])},
    )


def diffusion_gemma(job: Job, rows: list[Row]) -> Sampled:
    from diffusers import BlockRefinementScheduler, DiffusionGemmaPipeline

    try:
        return _through_pipeline(
            job,
            rows,
            lambda network: DiffusionGemmaPipeline(network, BlockRefinementScheduler(), job.model.tokenizer),
            lambda row: {"prompt" if isinstance(row.prompt, str) else "messages": row.prompt},
        )
    except TypeError as error:
        raise WatermarkError(
            f"DiffusionGemmaPipeline failed: {first_line(error)}. It needs transformers "
            f"{job.model.profile.transformers}."
        ) from error


def _through_pipeline(
    job: Job, rows: list[Row], build: Callable[[Any], Any], arguments: Callable[[Row], dict[str, Any]]
) -> Sampled:
    tokens: list[list[int]] = []
    passes = np.zeros(len(rows), int)
    pipeline = build(watch(job.model.network, lambda *_, **__: np.add.at(passes, len(tokens), 1)))
    pipeline.set_progress_bar_config(disable=True)
    for row in rows:
        output = marked_pipeline(pipeline, job.fingerprint, [row.identity], job.marking, lambda *_: None)(
            gen_length=job.sampling.length,
            temperature=job.sampling.temperature,
            generator=torch.Generator(pipeline.device).manual_seed(int(row.generator.integers(2**63))),
            output_type="seq",
            **arguments(row),
        )
        tokens.append(_until_end(output.sequences[0, : job.sampling.length].tolist(), job.model.end_ids))
        job.advance(len(tokens) / len(rows))
    return Sampled(tokens, passes)


def _until_end(tokens: list[int], end_ids: tuple[int, ...]) -> list[int]:
    return tokens[: next((place for place, token in enumerate(tokens) if token in end_ids), len(tokens))]


LOOPS: dict[str, Callable[[Job, list[Row]], Sampled]] = {
    "masked": masked,
    "causal": causal,
    "llada2": llada2,
    "diffusion-gemma": diffusion_gemma,
}
