"""SGLang's entry point. SGLang loads it on every start, so it imports nothing more until dlm-wm is configured."""

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.serving import settings
from dlm_wm.serving.compatibility import check_version

VERSIONS = (0, 5, 23), (1, 0, 1)


def register() -> None:
    """The entry point in `sglang.srt.plugins`."""
    if not settings.configured():
        return
    try:
        import sglang

        check_version("SGLang", sglang.__version__, *VERSIONS)
        settings.current()
        from dlm_wm.serving.sglang import hooks

        hooks.install()
    except Exception as error:  # SGLang would log an Exception, and serve without us
        cause = error if isinstance(error, WatermarkError) else f"{first_line(error)}."
        raise SystemExit(f"dlm-wm stops the server: {cause}") from error
