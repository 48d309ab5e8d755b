"""The server stamps its settings on vLLM's configuration, so that a worker on another node can compare its own."""

from typing import Any

from dlm_wm.errors import WatermarkError
from dlm_wm.serving import settings

STAMP = "dlm_wm"  # in vLLM's additional_config, which reaches every worker


def add_stamp(config: Any) -> None:
    if isinstance(config.additional_config, dict):
        config.additional_config = config.additional_config | {STAMP: settings.current().summary()}


def check_stamp(config: Any) -> None:
    extra = getattr(config, "additional_config", None)
    stamp = extra.get(STAMP) if isinstance(extra, dict) else None
    if stamp is not None and not (settings.configured() and stamp == settings.current().summary()):
        raise WatermarkError(
            f"This worker's dlm-wm settings differ from the server's ({stamp}). Set the same {settings.PREFIX} "
            "variables on every node."
        )
