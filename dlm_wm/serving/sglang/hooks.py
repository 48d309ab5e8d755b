"""Our algorithms in SGLang's registry, and the hooks that they need, through SGLang's own means for plugins."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from sglang.srt.arg_groups.overrides import resolving_view
from sglang.srt.arg_groups.resolution_hooks import register_resolution_hook
from sglang.srt.dllm.algorithm import algo_name_to_cls
from sglang.srt.dllm.algorithm.base import DllmAlgorithm
from sglang.srt.plugins.hook_registry import HookRegistry, HookType
from sglang.srt.runtime_context import get_parallel

from dlm_wm.errors import WatermarkError
from dlm_wm.serving import settings
from dlm_wm.serving.compatibility import require_function
from dlm_wm.serving.reports import Reporter
from dlm_wm.serving.sglang.algorithms import MIXINS, PREFIX, marked

try:
    from sglang.srt.hf_transformers.tokenizer import get_tokenizer
except ImportError:  # before 1.0
    from sglang.srt.utils.hf_transformers_utils import get_tokenizer

logger = logging.getLogger("dlm_wm")


def install() -> None:
    require_function(DllmAlgorithm, "step", "forward_batch", "full_logits", "states")
    require_function(DllmAlgorithm, "run", "model_runner", "forward_batch", "algo_states")
    require_function(DllmAlgorithm, "validate_request", "req")
    hooks: list[tuple[str, Callable[..., Any], Any]] = [
        ("dllm.config.DllmConfig.from_server_args", _config, HookType.AROUND),
        ("managers.tp_worker.TpModelWorker._init_dllm_algorithm", _allocate, HookType.AFTER),
        ("managers.tp_worker.TpModelWorker._forward_batch_generation_dllm", _run, HookType.AROUND),
        ("dllm.mixin.scheduler.SchedulerDllmMixin._finish_dllm_request_if_needed", _finish, HookType.AFTER),
    ]
    for target, hook, kind in hooks:
        HookRegistry.register(f"sglang.srt.{target}", hook, kind)
    HookRegistry.apply_hooks()  # now, since it only logs a hook that fails
    if missing := [target for target, *_ in hooks if f"sglang.srt.{target}" not in HookRegistry._patched]:
        raise WatermarkError(f"SGLang did not let us hook {missing[0]}. Its log above says why.")
    register_resolution_hook("handle_dllm_inference")(_check_arguments)
    for name in MIXINS.keys() & algo_name_to_cls.keys():
        algo_name_to_cls[PREFIX + name] = marked(algo_name_to_cls[name], settings.current())


def _check_arguments(server_args: Any, previous: Callable[[Any], None]) -> None:
    arguments, names = resolving_view(server_args), [PREFIX + name for name in MIXINS if name in algo_name_to_cls]
    if arguments.dllm_algorithm not in names:
        raise WatermarkError(
            f"dlm-wm is configured, but in SGLang it marks only diffusion models. Set --dllm-algorithm to one of "
            f"{', '.join(names)}, or start without the {settings.PREFIX} variables."
        )
    source = arguments.tokenizer_path or arguments.model_path
    tokenizer = get_tokenizer(
        source, trust_remote_code=arguments.trust_remote_code, tokenizer_revision=arguments.revision
    )
    settings.current().check_tokenizer(tokenizer)
    previous(server_args)


def _config(original: Callable[[Any], Any], server_args: Any) -> Any:
    """SGLang knows by an algorithm's name which model needs it and which tokens it edits with."""
    name = resolving_view(server_args).dllm_algorithm
    if name is None or not name.startswith(PREFIX):
        return original(server_args)
    config = original(_ArgumentsWithAlgorithm(server_args, name.removeprefix(PREFIX)))
    config.algorithm = name
    return config


class _ArgumentsWithAlgorithm:
    """The server's arguments, which are read-only, as if they named another algorithm."""

    def __init__(self, server_args: Any, name: str) -> None:
        self._arguments = server_args
        earlier = getattr(server_args, "_resolved_overrides", None) or ()
        self._resolved_overrides = [*earlier, ("dlm-wm", {"dllm_algorithm": name})]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._arguments, name)


def _run(original: Callable[..., Any], worker: Any, forward_batch: Any, batch: Any = None) -> Any:
    """The worker sees the requests, and does not pass them on."""
    with worker.dllm_algorithm.serving(None if batch is None else batch.reqs):
        return original(worker, forward_batch, batch)


def _allocate(_: None, worker: Any) -> None:
    algorithm = worker.dllm_algorithm
    if not hasattr(algorithm, "allocate"):
        raise WatermarkError(f"dlm-wm cannot mark under {type(algorithm).__name__}. Set another --dllm-algorithm.")
    if hasattr(algorithm, "validate_worker_device"):  # SGLang calls it only under the algorithm's own name
        algorithm.validate_worker_device(worker.server_args, worker.gpu_id)
    kind = worker.model_runner.device
    device = torch.device(kind) if kind == "cpu" else torch.device(kind, worker.gpu_id)
    first_rank = get_parallel().attn_tp_rank == get_parallel().attn_cp_rank == 0
    reporter = Reporter(settings.current(), logger) if first_rank else None
    algorithm.allocate(worker.model_config.vocab_size, device, reporter)
    logger.info(algorithm.batch.memory_summary())


def _finish(_: None, scheduler: Any, req: Any, *args: Any, **kwargs: Any) -> None:
    if req.finished():
        scheduler.tp_worker.dllm_algorithm.finish(req)
