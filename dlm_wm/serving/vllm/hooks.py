"""What vLLM has no interface for: refusing to start unmarked, reaching a diffusion sampler, seeing an answer end."""

import logging
from collections.abc import Callable
from functools import wraps
from typing import Any

from dlm_wm.embed.tables import tables_of
from dlm_wm.errors import WatermarkError
from dlm_wm.serving import settings
from dlm_wm.serving.audit import Audit
from dlm_wm.serving.vllm.diffusion import SAMPLERS
from dlm_wm.serving.vllm.plugin import STAMP
from dlm_wm.serving.vllm.processors import RowProcessor, SlotProcessor

logger = logging.getLogger("vllm.dlm_wm")  # vLLM prints only the loggers under its own


def install() -> None:
    from vllm.engine.arg_utils import EngineArgs
    from vllm.v1.core.sched.scheduler import Scheduler
    from vllm.v1.worker.worker_base import WorkerWrapperBase

    audit = Audit(settings.current(), logger)

    def started(_: None, wrapper: Any) -> None:
        worker = wrapper.worker
        check_config(worker.vllm_config)
        tables_of(settings.current().fingerprint, worker.device)  # or the first request would wait for them
        _after(worker, "load_model", lambda *_, **__: attach(getattr(worker, "model_runner", worker)))

    def finished(_: Any, scheduler: Any, request: Any, *args: Any, **kwargs: Any) -> None:
        extra = getattr(request.sampling_params, "extra_args", None)
        audit.submit(request.request_id, extra, request.prompt_token_ids or (), request.output_token_ids)

    _after(EngineArgs, "create_engine_config", lambda config, *_, **__: _accept(config))
    _after(WorkerWrapperBase, "init_device", started)
    _after(Scheduler, "_free_request", finished)


def check_config(config: Any) -> None:
    if config.speculative_config is not None:
        raise WatermarkError("dlm-wm cannot mark under speculative decoding. Start without --speculative-config.")
    if config.model_config.runner_type != "generate":
        raise WatermarkError(f"This model writes no text to mark. Start it without the {settings.PREFIX} variables.")


def attach(runner: Any) -> None:
    """Make sure that this runner, whose model is loaded, samples from marked logits."""
    sampler: Any = getattr(runner, "sampler", None)
    name = type(runner if sampler is None else sampler).__name__
    if not getattr(runner, "is_last_pp_rank", True):  # only the last stage of a pipeline samples
        return
    if name in SAMPLERS:
        runner.sampler = SAMPLERS[name](settings.current(), sampler)
        return
    if name in ("Sampler", "GPUWatermarkSampler"):
        for processor in getattr(sampler, "logits_processors", ()):
            if isinstance(processor, SlotProcessor):
                processor.follow(sampler.req_states)
                return
        batch: Any = getattr(runner, "input_batch", None)
        if hasattr(batch, "logitsprocs") and any(isinstance(each, RowProcessor) for each in batch.logitsprocs.all):
            # Otherwise asynchronous scheduling leaves placeholders in the output for a processor from an entry point.
            batch.logitsprocs_need_output_token_ids = True
            return
    raise WatermarkError(
        f"dlm-wm cannot mark under vLLM's {name} in {type(runner).__name__}. Serve another model or platform, or "
        f"start without the {settings.PREFIX} variables."
    )


def _accept(config: Any) -> None:
    from vllm.tokenizers import cached_get_tokenizer, cached_tokenizer_from_config

    check_config(config)
    ours, model = settings.current(), config.model_config
    tokenizer = cached_tokenizer_from_config(model)
    if tokenizer is None:  # --skip-tokenizer-init
        tokenizer = cached_get_tokenizer(model.tokenizer, trust_remote_code=model.trust_remote_code)
    ours.check_tokenizer(tokenizer)
    if isinstance(config.additional_config, dict):
        config.additional_config = config.additional_config | {STAMP: ours.summary()}
    logger.info("dlm-wm marks this server's answers: %s", ours.summary())


def _after(owner: Any, name: str, then: Callable[..., None]) -> None:
    """Have `then(result, *arguments)` follow each call of a method."""
    method = getattr(owner, name)

    @wraps(method)
    def followed(*args: Any, **kwargs: Any) -> Any:
        result = method(*args, **kwargs)
        then(result, *args, **kwargs)
        return result

    setattr(owner, name, followed)
