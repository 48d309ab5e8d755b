"""vLLM's two entry points. vLLM loads them on every start, so they import nothing more until dlm-wm is configured."""

from typing import Any

from dlm_wm.errors import WatermarkError
from dlm_wm.serving import settings

try:
    from vllm.v1.worker.gpu.sample.logits_processor import LogitsProcessor
except ImportError:  # a release that we cannot mark must still start when we are not configured
    LogitsProcessor = object

VERSIONS = (0, 32), (0, 35)
STAMP = "dlm_wm"  # in vLLM's additional_config, which reaches every worker
_installed = False


def register() -> None:
    """The entry point in `vllm.general_plugins`. vLLM may call it more than once."""
    global _installed
    if _installed or not settings.configured():
        return
    import vllm

    settings.check_version("vLLM", vllm.__version__, *VERSIONS)
    settings.current()
    from dlm_wm.serving.vllm import hooks as vllm_hooks

    vllm_hooks.install()
    _installed = True


class Processor(LogitsProcessor):
    """The entry point in `vllm.logits_processors`. It gives way to the runner's own kind, or else does nothing."""

    def __new__(cls, vllm_config: Any, *runner: Any) -> Any:
        _check_stamp(vllm_config)
        if not settings.configured():
            return super().__new__(cls)
        from dlm_wm.serving.vllm.processors import RowProcessor, SlotProcessor

        # The first model runner passes a device and a flag, and the second its table of requests.
        return (SlotProcessor if len(runner) == 1 else RowProcessor)(_registered())

    def __init__(self, vllm_config: Any, *runner: Any) -> None:
        pass

    @classmethod
    def validate_params(cls, sampling_params: Any) -> None:
        """vLLM answers a ValueError from here with HTTP 400."""
        if not settings.configured():
            return
        ours = _registered()
        ours.identity_for(sampling_params.extra_args)
        # Beam search sends one such request for each step, and chooses by the unmarked log-probabilities.
        if sampling_params.watermarking is False and sampling_params.max_tokens == 1 and not sampling_params.detokenize:
            ours.require("opt-out", "use beam search, which cannot be marked")

    def is_argmax_invariant(self) -> bool:
        return True

    def update_state(self, batch_update: Any) -> None:
        pass

    def add_request(self, req_idx: int, sampling_params: Any) -> bool:
        return False

    def apply_staged_writes(self) -> None:
        pass

    def apply(self, logits: Any, ctx: Any = None) -> Any:
        return logits


def _registered() -> settings.Settings:
    if not _installed:
        raise WatermarkError("dlm-wm is configured, but vLLM did not load its plugin. Add dlm_wm to VLLM_PLUGINS.")
    return settings.current()


def _check_stamp(vllm_config: Any) -> None:
    extra = getattr(vllm_config, "additional_config", None)
    stamp = extra.get(STAMP) if isinstance(extra, dict) else None
    if stamp is not None and not (settings.configured() and stamp == settings.current().summary()):
        raise WatermarkError(
            f"This worker's dlm-wm settings differ from the server's ({stamp}). Set the same {settings.PREFIX} "
            "variables on every node."
        )
