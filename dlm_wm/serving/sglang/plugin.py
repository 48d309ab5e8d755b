"""SGLang's entry point. SGLang loads it on every start, so it imports nothing more until dlm-wm is configured."""

from dlm_wm.errors import first_line
from dlm_wm.serving import settings

VERSIONS = (0, 5, 23), (0, 5, 23)


def register() -> None:
    """The entry point in `sglang.srt.plugins`."""
    if not settings.configured():
        return
    try:
        import sglang

        settings.check_version("SGLang", sglang.__version__, *VERSIONS)
        settings.current()
        from dlm_wm.serving.sglang import hooks as sglang_hooks

        sglang_hooks.install()
    except Exception as error:  # SGLang would log an Exception, and serve without us
        raise SystemExit(f"dlm-wm stops the server: {first_line(error)}.") from error
