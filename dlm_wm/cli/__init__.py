"""The dlm-wm command. Each command imports its heavy libraries itself, so that the others start quickly."""

import os
import sys
import traceback
import warnings
from typing import Annotated

import typer

from dlm_wm.cli import check, compare, demo, detect, generate, keygen, paper, plan, scan, serve
from dlm_wm.cli.terminal import note, say
from dlm_wm.errors import WatermarkError

# Typer's own tracebacks show local variables, and one of those is the secret.
app = typer.Typer(
    help="Watermark a diffusion or chat model's text with an identity, and read it back.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    demo.demo,
    keygen.keygen,
    check.check,
    generate.generate,
    detect.detect,
    scan.scan,
    serve.serve,
    serve.verify,
    compare.compare,
    plan.plan,
    paper.paper,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"dlm-wm {version('dlm-wm')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Every failure exits with 2, since 1 means "not found"."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    os.environ.setdefault("HF_HUB_VERBOSITY", "error")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
        try:
            app(arguments, prog_name="dlm-wm")
        except (WatermarkError, OSError) as error:
            note(f"Error: {error}")
        except Exception:
            note(traceback.format_exc())
    sys.exit(2)
