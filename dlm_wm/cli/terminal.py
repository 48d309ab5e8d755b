"""Results go to standard output; progress and warnings go to standard error."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dlm_wm.files.pages import harmless


def say(text: str = "") -> None:
    print(harmless(text), flush=True)


def say_json(row: Mapping[str, Any]) -> None:
    print(json.dumps(row), flush=True)


def note(text: str) -> None:
    print(harmless(text), file=sys.stderr, flush=True)


def say_table(title: str, rows: Sequence[Mapping[str, object]]) -> None:
    cells = [list(rows[0]), *([str(cell) for cell in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]
    say("\n".join([title, lines[0], "  ".join("-" * width for width in widths), *lines[1:], ""]))


@contextmanager
def progress(label: str) -> Iterator[Callable[..., None]]:
    """Yields a function that takes the share done (None if unknown), and perhaps a new label. Logs get no bar."""
    if not sys.stderr.isatty():
        yield _logged_progress(label)
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    console = Console(stderr=True, soft_wrap=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as bar:
        task = bar.add_task(label, total=None)

        def update(share: float | None, label: str = label) -> None:
            bar.update(task, completed=share, total=None if share is None else 1, description=label)

        yield update


def _logged_progress(label: str) -> Callable[..., None]:
    from time import monotonic

    last = monotonic()

    def update(share: float | None, label: str = label) -> None:
        nonlocal last
        if monotonic() - last > 10:
            last = monotonic()
            note(label if share is None else f"{label}: {share:.0%}")

    return update
