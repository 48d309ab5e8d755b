"""A JSON Lines file that a killed run can take up again."""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dlm_wm.errors import WatermarkError, first_line


class Journal:
    """A resumable file of result rows, used as a context manager.

    The run's settings are saved beside the rows, and a resumed run must have the same ones.
    """

    def __init__(self, path: Path, settings: dict[str, Any]) -> None:
        self.path, self._settings = path, json.loads(json.dumps(settings))
        self._settings_path, self._lock_path = (path.with_name(path.name + end) for end in (".settings", ".lock"))
        self._draft_path = path.with_name(path.name + ".draft")
        self.files = (path, self._settings_path, self._lock_path, self._draft_path)

    def __enter__(self) -> "Journal":
        with ExitStack() as stack:
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(self._lock_path, timeout=0))
                self._check_settings()
                self._file = stack.enter_context(self.path.open("ab"))
                self._drop_cut_line()
            except Timeout:
                raise WatermarkError(f"Another run is writing {self.path}. Wait for it, or change --out.") from None
            except OSError as error:
                raise WatermarkError(f"Cannot write {self.path}: {first_line(error)}. Change --out.") from None
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def __iter__(self) -> Iterator[dict[str, Any]]:
        with self.path.open("rb") as file:
            for number, line in enumerate(file, 1):
                try:
                    yield dict(json.loads(line))
                except (ValueError, TypeError):
                    raise WatermarkError(f"Line {number} of {self.path} is damaged. Cut the file before it.") from None

    def append(self, rows: list[dict[str, Any]]) -> None:
        self._file.write("".join(json.dumps(row) + "\n" for row in rows).encode())
        self._file.flush()

    def revise(self, revisions: Iterable[tuple[int, dict[str, Any]]]) -> None:
        """Replace rows, given in order with their indices. If that fails or is killed, the file stays as it was."""
        revisions = iter(revisions)
        if (revision := next(revisions, None)) is None:
            return
        try:
            with self.path.open("rb") as old, self._draft_path.open("wb") as draft:
                shutil.copymode(self.path, self._draft_path)
                for index, line in enumerate(old):
                    if revision and revision[0] == index:
                        line, revision = json.dumps(revision[1]).encode() + b"\n", next(revisions, None)
                    draft.write(line)
            self._file.close()
            shutil.move(self._draft_path, self.path.resolve())
            self._file = self._stack.enter_context(self.path.open("ab"))
        finally:
            self._draft_path.unlink(missing_ok=True)

    def _check_settings(self) -> None:
        if not (self.path.exists() and self.path.stat().st_size):
            self._settings_path.write_text(json.dumps(self._settings, indent=2) + "\n")
            return
        try:
            earlier = dict(json.loads(self._settings_path.read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            raise WatermarkError(f"{self.path} exists, and is no run of ours to resume. Change --out.") from None
        if changed := [name for name, value in self._settings.items() if earlier.get(name) != value]:
            raise WatermarkError(
                f"{self.path} holds a run with other settings ({', '.join(changed)}). Repeat its command to resume it, "
                "or change --out."
            )

    def _drop_cut_line(self) -> None:
        with self.path.open("rb") as file:
            whole = sum(len(line) for line in file if line.endswith(b"\n"))
        os.truncate(self.path, whole)
