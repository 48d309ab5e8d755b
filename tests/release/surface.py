"""What the installed dlm-wm offers to programs: names, arguments, flags and JSON fields.

tests/data/surface-v2.json is this module's output under the release that introduced key format 2, with three things
added from that release's dataclasses: the options behind `**options`, the results' attributes, and the JSON fields of
`check` and `generate`.
"""

import contextlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import typer

import dlm_wm
from dlm_wm.cli import app, main

RELEASE = json.loads((Path(__file__).parents[1] / "data/release-v2.json").read_text())


def arguments(function):
    """Those that can be given by position, in order; those that must be given; and those given by name only."""
    parameters = inspect.signature(function).parameters.values()
    named = [each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    return {
        "positional": [each.name for each in named if each.kind is each.POSITIONAL_OR_KEYWORD],
        "required": [each.name for each in named if each.default is each.empty],
        "keywords": [each.name for each in named if each.kind is each.KEYWORD_ONLY],
    }


def functions(wm):
    hook = wm.hook(1, mask_id=0)
    methods = (
        "create load save identity_of detect detector verify plan hook wrap logits_processor generate stream check"
    )
    found = {f"wm.{name}": getattr(wm, name) for name in methods.split()} | {"plan": dlm_wm.plan}
    methods = "bias bias_rows commit dream eligible masks reset"
    return found | {f"hook.{name}": getattr(hook, name) for name in methods.split()}


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(flag for each in command.params for flag in each.opts + each.secondary_opts if flag[0] == "-")
        for name, command in commands.items()
    }


def json_fields(folder):
    def run(*words):
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
            main([*map(str, words), "--json"])
        return json.loads(out.getvalue().splitlines()[0])

    key, text = folder / "key.json", folder / "text.txt"
    key.write_text(json.dumps(RELEASE["key"]))
    text.write_text(RELEASE["text"], encoding="utf-8")
    rows = {
        "keygen": run("keygen", "--model", RELEASE["key"]["model"], "-o", folder / "new.json"),
        "detect": run("detect", "--key", key, text),
        "scan": run("scan", "--key", key, text, "--out", folder / "rows.jsonl", "--workers", 1),
        "plan": run("plan", "--error-rate", 0.3, "--confidence", 0.9),
    }
    rows |= {"span": rows["detect"]["spans"][0], "scan row": json.loads((folder / "rows.jsonl").read_text())}
    return {name: sorted(row) for name, row in rows.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        fields = json_fields(Path(name))
        signatures = functions(dlm_wm.Watermark.load(Path(name) / "key.json"))
    surface = {"names": dlm_wm.__all__, "arguments": {name: arguments(each) for name, each in signatures.items()}}
    print(json.dumps(surface | {"flags": flags(), "json": fields}))
