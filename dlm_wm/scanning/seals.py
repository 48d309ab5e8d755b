"""Proof that a scan's row is the verdict on a document as it now stands."""

import hashlib
import json
from pathlib import Path
from typing import Any

from dlm_wm.files.documents import Document

_SIZE = 16


class Seals:
    """A context manager for a file beside the rows, with one hash for each: of the document and the row together.

    So the two files need not be written in step. Whatever a kill leaves out of step is read again.
    """

    def __init__(self, rows: Path) -> None:
        self.path = rows.with_name(rows.name + ".seals")

    def __enter__(self) -> "Seals":
        self.path.touch()
        self._file = self.path.open("r+b", buffering=0)
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def match(self, index: int, document: Document, row: dict[str, Any]) -> bool:
        self._file.seek(index * _SIZE)
        return self._file.read(_SIZE) == _seal(document, row)

    def write(self, index: int, document: Document, row: dict[str, Any]) -> None:
        self._file.seek(index * _SIZE)
        self._file.write(_seal(document, row))


def _seal(document: Document, row: dict[str, Any]) -> bytes:
    return hashlib.sha256(document.digest() + json.dumps(row).encode()).digest()[:_SIZE]
