"""vLLM's two entry points. vLLM loads them on every start, so they import nothing more until dlm-wm is configured."""

from typing import Any

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.serving import settings
from dlm_wm.serving.compatibility import check_version
from dlm_wm.serving.vllm.stamp import check_stamp

try:
    from vllm.v1.worker.gpu.sample.logits_processor import LogitsProcessor
except ImportError:  # a release that we cannot mark must still start when we are not configured
    LogitsProcessor = object

VERSIONS = (0, 32), (0, 35)
_installed = False


def register() -> None:
    """The entry point in `vllm.general_plugins`. vLLM may call it more than once."""
    global _installed
    if _installed or not settings.configured():
        return
    import vllm

    check_version("vLLM", vllm.__version__, *VERSIONS)
    settings.current()
    from dlm_wm.serving.vllm import hooks

    try:
        hooks.install()
    except ImportError as error:
        raise WatermarkError(
            f"dlm-wm cannot mark inside this release of vLLM: {first_line(error)}. Install a release that "
            "docs/serving.md lists, or a newer dlm-wm."
        ) from error
    _installed = True


class Processor(LogitsProcessor):
    """The entry point in `vllm.logits_processors`. It checks each request, and each worker's settings.

    It changes no logits: vLLM runs a processor before top-k and top-p, and the mark has to come after them.
    """

    def __init__(self, vllm_config: Any, *runner: Any) -> None:
        check_stamp(vllm_config)
        if settings.configured():
            _require_installed()

    @classmethod
    def validate_params(cls, sampling_params: Any) -> None:
        """vLLM answers a ValueError from here with HTTP 400."""
        if settings.configured():
            _require_installed()
            from dlm_wm.serving.vllm import hooks

            hooks.check_request(sampling_params)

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


def _require_installed() -> None:
    if not _installed:
        raise WatermarkError("dlm-wm is configured, but vLLM did not load its plugin. Add dlm_wm to VLLM_PLUGINS.")
