"""Runs the code blocks of a manual page in order, as a reader would, and compares what they print with the page."""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from dlm_wm.cli import main

_BLOCK = re.compile(r"^(<!-- not run: [^>]+ -->\n)?```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_NUMBER = re.compile(r"(0xc0ffee\b)|0x[0-9a-f]+|[+-]?\d[\d.,]*(?:e[+-]?\d+)?")


class Step(NamedTuple):
    language: str
    code: str
    shown: str  # the output that the page shows below it


def steps(page):
    """A `text` block is the output of the block before it. `<!-- not run: why -->` above a block leaves it out."""
    blocks = _BLOCK.findall(page.read_text(encoding="utf-8"))
    for (skipped, language, code), (_, next_language, next_code) in zip(
        blocks, [*blocks[1:], ("", "", "")], strict=True
    ):
        if language in ("python", "sh") and not skipped:
            yield Step(language, code, next_code if next_language == "text" else "")


def run(step, names):
    """What the step prints. `names` holds the page's Python variables."""
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(printed):
        if step.language == "python":
            exec(step.code, names)
        else:
            for command in step.code.replace("\\\n", " ").splitlines():
                _run_command(command)
    return printed.getvalue()


def _run_command(command):
    """dlm-wm runs in this process, which saves importing PyTorch for each command."""
    words = shlex.split(command, comments=True)
    if words[:1] != ["dlm-wm"]:
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])  # as in an activated .venv
        print(subprocess.check_output(command, shell=True, text=True, env=os.environ | {"PATH": path}), end="")
        return
    with contextlib.ExitStack() as stack:
        if words[-2] == ">":
            *words, _, target = words
            file = stack.enter_context(Path(target).open("w", encoding="utf-8"))
            stack.enter_context(contextlib.redirect_stdout(file))
        try:
            code = main(words[1:])
        except SystemExit as exit:
            code = exit.code
    assert not code or words[1] == "detect", command  # detect's exit code is its answer, which the page shows


def missing_lines(shown, printed):
    """The lines that the page shows and the step did not print.

    Figures differ from key to key, so any number stands for any other, but for the examples' identity 0xc0ffee. A line
    that ends in … is a model's own wording, or stands for lines left out.
    """

    def shape(text):
        return " ".join(_NUMBER.sub(lambda number: number[1] or "#", text).split())

    return [line for line in shown.splitlines() if not line.endswith("…") and shape(line) not in shape(printed)]
