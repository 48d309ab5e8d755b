"""Checksums that tell a resumed scan whether a row still belongs to its document."""

import hashlib
import json
from pathlib import Path
from typing import Any

from dlm_wm.files.documents import Document

_SIZE = 16


class Checksums:
    """A context manager for a file beside the rows, which has a checksum for each row.

    A checksum covers both the document and its row. If the scan is killed after writing only one of the two files, the
    checksum does not match, and the document is read again.
    """

    def __init__(self, rows: Path) -> None:
        self.path = rows.with_name(rows.name + ".checksums")
        self._former_path = rows.with_name(rows.name + ".seals")  # a scan begun by release 0.1.0 can be resumed

    def __enter__(self) -> "Checksums":
        if self._former_path.exists() and not self.path.exists():
            self._former_path.rename(self.path)
        self.path.touch()
        self._file = self.path.open("r+b", buffering=0)
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def match(self, index: int, document: Document, row: dict[str, Any]) -> bool:
        self._file.seek(index * _SIZE)
        return self._file.read(_SIZE) == _checksum(document, row)

    def write(self, index: int, document: Document, row: dict[str, Any]) -> None:
        self._file.seek(index * _SIZE)
        self._file.write(_checksum(document, row))


def _checksum(document: Document, row: dict[str, Any]) -> bytes:
    return hashlib.sha256(document.digest() + json.dumps(row).encode()).digest()[:_SIZE]
