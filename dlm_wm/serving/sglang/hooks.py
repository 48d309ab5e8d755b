"""Our algorithms in SGLang's registry, and the hooks that they need, through SGLang's own means for plugins."""

import logging
from collections.abc import Callable
from typing import Any

from sglang.srt.arg_groups.overrides import resolving_view
from sglang.srt.arg_groups.resolution_hooks import register_resolution_hook
from sglang.srt.dllm.algorithm import algo_name_to_cls
from sglang.srt.plugins.hook_registry import HookRegistry, HookType
from sglang.srt.utils.hf_transformers_utils import get_tokenizer

from dlm_wm.errors import WatermarkError
from dlm_wm.serving import settings
from dlm_wm.serving.audit import Audit
from dlm_wm.serving.sglang.algorithms import MIXINS, PREFIX, marked

logger = logging.getLogger("dlm_wm")


def install() -> None:
    audit = Audit(settings.current(), logger)

    def finished(_: None, scheduler: Any, req: Any) -> None:
        if req.finished():
            audit.submit(req.rid, req.sampling_params.custom_params, req.origin_input_ids, req.output_ids_through_stop)

    hooks: list[tuple[str, Callable[..., Any], Any]] = [
        ("dllm.config.DllmConfig.from_server_args", _config, HookType.AROUND),
        ("managers.tp_worker.TpModelWorker._forward_batch_generation_dllm", _run, HookType.AROUND),
        ("dllm.mixin.scheduler.SchedulerDllmMixin._finish_dllm_request_if_needed", finished, HookType.AFTER),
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
    arguments, names = resolving_view(server_args), [PREFIX + name for name in MIXINS]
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
