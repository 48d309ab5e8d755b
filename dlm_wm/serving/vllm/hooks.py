"""Where the plugin enters vLLM: once its configuration is made, and once each worker has loaded its model."""

import logging
from typing import Any

from dlm_wm.errors import WatermarkError
from dlm_wm.serving import metrics, settings
from dlm_wm.serving.batch import BatchMarker, Capacity
from dlm_wm.serving.compatibility import after, require
from dlm_wm.serving.reports import Reporter
from dlm_wm.serving.vllm import guards
from dlm_wm.serving.vllm.diffusion import SAMPLERS
from dlm_wm.serving.vllm.first_runner import FirstRunnerHooks
from dlm_wm.serving.vllm.requests import RequestTable
from dlm_wm.serving.vllm.second_runner import AutoregressiveHooks, SecondRunnerHooks
from dlm_wm.serving.vllm.stamp import add_stamp, check_stamp

logger = logging.getLogger("vllm.dlm_wm")  # vLLM prints only the loggers under its own
_marked_logprobs = False  # vLLM has requests checked by a class method, which is not told of the configuration


def install() -> None:
    from vllm.engine.arg_utils import EngineArgs
    from vllm.sampling_params import SamplingParams
    from vllm.v1.core.sched.output import NewRequestData, SchedulerOutput
    from vllm.v1.engine.input_processor import InputProcessor
    from vllm.v1.worker.worker_base import WorkerWrapperBase

    require(SchedulerOutput, "scheduled_new_reqs", "finished_req_ids", "preempted_req_ids")
    require(NewRequestData, "req_id", "prompt_token_ids", "sampling_params", "prefill_token_ids")
    require(SamplingParams, "extra_args", "seed", "min_p", "logprobs", "logprob_token_ids", "watermarking")
    after(EngineArgs, "create_engine_config", lambda config, *_, **__: _accept(config))
    after(InputProcessor, "__init__", _checks_requests, "vllm_config")
    after(WorkerWrapperBase, "init_device", lambda _, wrapper: prepare(wrapper.worker))


def check_request(params: Any) -> None:
    guards.check_request(settings.current(), params, _marked_logprobs)


def prepare(worker: Any) -> None:
    """Have a worker mark from when its model is loaded, and report from when its warm-up is over."""
    config = worker.vllm_config
    attached: list[tuple[BatchMarker, RequestTable]] = []
    check_stamp(config)
    guards.check_config(settings.current(), config)
    parallel = config.parallel_config
    replicas = parallel.tensor_parallel_size * parallel.prefill_context_parallel_size  # ranks that sample the same
    stages = parallel.pipeline_parallel_size
    # Only the last stage of a pipeline samples. The second runner says which that is, and the first does not.
    by_rank = worker.rank // replicas % stages == stages - 1
    last_stage = getattr(getattr(worker, "model_runner", None), "is_last_pp_rank", by_rank)

    def loaded(*_: Any, **__: Any) -> None:
        if last_stage and not attached:
            attached.append(attach(getattr(worker, "model_runner", worker), config))

    def warmed_up(*_: Any, **__: Any) -> None:
        for batch, requests in attached:
            if batch.reporter is None and worker.rank % replicas == 0:
                requests.finish_all()
                batch.reporter = Reporter(settings.current(), logger)

    after(worker, "load_model", loaded)
    after(worker, "compile_or_warm_up_model", warmed_up)


def attach(runner: Any, config: Any) -> tuple[BatchMarker, RequestTable]:
    """Have a runner sample from marked logits. Its model is loaded, and its cache is not yet sized."""
    sampler: Any = getattr(runner, "sampler", None)
    name = type(runner if sampler is None else sampler).__name__
    if sampler is None or name not in (*SAMPLERS, "Sampler", "GPUWatermarkSampler"):
        raise WatermarkError(
            f"dlm-wm cannot mark under vLLM's {name} in {type(runner).__name__}. Serve another model or platform, or "
            f"start without the {settings.PREFIX} variables."
        )
    drafts = config.speculative_config.num_speculative_tokens if config.speculative_config else 0
    positions = sampler.canvas_length if name in SAMPLERS else 1 + drafts
    capacity = Capacity(runner.max_num_reqs, positions, config.model_config.get_vocab_size(), runner.device)
    batch = BatchMarker(settings.current(), capacity, causal=name not in SAMPLERS)
    logger.info(batch.memory_summary())
    if name in SAMPLERS:
        runner.sampler = SAMPLERS[name](sampler, batch)
        return batch, SecondRunnerHooks(runner, batch, truncates_first=runner.sampler.truncates_first).requests
    kind = AutoregressiveHooks if hasattr(runner, "req_states") else FirstRunnerHooks
    return batch, kind(runner, batch, drafts).requests


def _accept(config: Any) -> None:
    from vllm.tokenizers import cached_get_tokenizer, cached_tokenizer_from_config

    ours, model = settings.current(), config.model_config
    guards.check_config(ours, config)
    tokenizer = cached_tokenizer_from_config(model)
    if tokenizer is None:  # --skip-tokenizer-init
        tokenizer = cached_get_tokenizer(model.tokenizer, trust_remote_code=model.trust_remote_code)
    ours.check_tokenizer(tokenizer)
    add_stamp(config)
    metrics.publish()
    logger.info("dlm-wm marks this server's answers: %s", ours.summary())


def _checks_requests(_: None, processor: Any, vllm_config: Any, *args: Any, **kwargs: Any) -> None:
    global _marked_logprobs
    require(processor, "validate_logits_processors_params")  # which calls the entry point's `validate_params`
    _marked_logprobs |= guards.logprobs_show_the_mark(vllm_config.model_config)
