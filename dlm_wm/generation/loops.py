"""One function for each kind of loop that a profile can name. Each writes one batch."""

import threading
from collections.abc import Callable

import numpy as np
import torch
from transformers import LogitsProcessorList

from dlm_wm.embed.denoising import DenoisingState, Step
from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.generation.causal import causal
from dlm_wm.generation.sampler import Sampled, Sampler
from dlm_wm.generation.task import GenerationTask, PreparedPrompt
from dlm_wm.inference.denoiser import Denoiser, network_of
from dlm_wm.inference.shallow_copies import watch
from dlm_wm.integrations.diffusers.pipelines import run_pipeline
from dlm_wm.integrations.outputs import until_end
from dlm_wm.integrations.transformers.processors import MarkingProcessor
from dlm_wm.loading import failures

_GLOBAL_GENERATOR = threading.Lock()  # DiffusionGemma's generate takes none of its own


def masked(
    task: GenerationTask, rows: list[PreparedPrompt], make_state: Callable[..., DenoisingState] = DenoisingState
) -> Sampled:
    """Our own sampler."""

    def on_step(step: Step) -> None:
        task.on_progress(float((step.canvas != task.mask_id).mean()))
        if task.on_step:
            task.on_step(step)

    return Sampler(
        Denoiser(network_of(task.model), task.model.profile),
        make_state(task.fingerprint, [row.identity for row in rows], task.config, task.mask_id, len(rows)),
        task.sampling,
        task.model.end_ids,
        [row.ids for row in rows],
        [row.suffix for row in rows],
        [row.generator for row in rows],
    ).sample(on_step)


def llada2(task: GenerationTask, rows: list[PreparedPrompt]) -> Sampled:
    """diffusers' pipeline, one row at a time, so that each has its own seed."""
    try:
        from diffusers import BlockRefinementScheduler, LLaDA2Pipeline
    except (ImportError, RuntimeError) as error:
        raise WatermarkError(
            f"Cannot import diffusers: {first_line(error)}. For one that fits transformers 4, run "
            'pip install ".[llada]" in dlm-wm\'s folder.'
        ) from error

    sampling, passes = task.sampling, np.zeros(len(rows), int)
    tokens: list[list[int]] = []
    network = watch(task.model.network, lambda *_, **__: np.add.at(passes, len(tokens), 1))
    pipeline = LLaDA2Pipeline(network, BlockRefinementScheduler(), task.model.tokenizer)
    pipeline.set_progress_bar_config(disable=True)
    for row in rows:
        output, _ = run_pipeline(
            pipeline,
            task.request([row]),
            task.model.profile,
            input_ids=torch.tensor([row.ids], device=pipeline.device),
            gen_length=sampling.length,
            block_length=sampling.block_length,
            num_inference_steps=-(-sampling.block_length // sampling.tokens_per_step),
            temperature=sampling.temperature,
            top_k=sampling.top_k or None,
            top_p=sampling.top_p,
            mask_token_id=task.mask_id,
            generator=torch.Generator(pipeline.device).manual_seed(row.seed()),
            output_type="seq",
        )
        tokens.append(until_end(output.sequences[0, : sampling.length].tolist(), task.model.end_ids))
        task.on_progress(len(tokens) / len(rows))
    return Sampled(tokens, passes)


def diffusion_gemma(task: GenerationTask, rows: list[PreparedPrompt]) -> Sampled:
    """At temperature 0 the model keeps its own schedule, whose text is an argmax already."""
    network, sampling, passes = task.model.network, task.sampling, np.zeros(len(rows), int)
    schedule = {"t_min": 0.999 * sampling.temperature, "t_max": sampling.temperature} if sampling.temperature else {}
    tokens: list[list[int]] = []

    def count(input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        passes[len(tokens)] += 1
        return scores

    for row in rows:
        processors = LogitsProcessorList([count, MarkingProcessor(task.request([row]), sampling)])
        ids = torch.tensor([row.ids], device=network.device)
        with _GLOBAL_GENERATOR, torch.random.fork_rng(range(torch.cuda.device_count())):
            torch.manual_seed(row.seed())
            output = network.generate(ids, logits_processor=processors, max_new_tokens=sampling.length, **schedule)
        written = getattr(output, "sequences", output)[0, len(row.ids) :][: sampling.length]
        tokens.append(until_end(written.tolist(), task.model.end_ids))
        task.on_progress(len(tokens) / len(rows))
    return Sampled(tokens, passes)


def _guarded(
    loop: Callable[[GenerationTask, list[PreparedPrompt]], Sampled],
) -> Callable[[GenerationTask, list[PreparedPrompt]], Sampled]:
    """The loop in evaluation mode, with the model's errors explained."""

    def run(task: GenerationTask, rows: list[PreparedPrompt]) -> Sampled:
        network = task.model.network
        training = [each for each in network.modules() if each.training] if hasattr(network, "modules") else []
        try:
            for module in training:  # dropout would spoil the text, and the seed would not repeat it
                module.training = False
            with failures.running(task.model.profile):
                return loop(task, rows)
        finally:
            for module in training:
                module.training = True

    return run


LOOPS: dict[str, Callable[[GenerationTask, list[PreparedPrompt]], Sampled]] = {
    "masked": _guarded(masked),
    "causal": _guarded(causal),
    "llada2": _guarded(llada2),
    "diffusion-gemma": _guarded(diffusion_gemma),
}
