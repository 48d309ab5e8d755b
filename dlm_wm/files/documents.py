"""From the paths that a user names to a stream of documents, in a fixed order."""

import gzip
import io
import os
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dlm_wm.errors import WatermarkError, check_size, first_line
from dlm_wm.files import tables
from dlm_wm.files.encodings import SAMPLE, check_encoding
from dlm_wm.files.extracts import Extract
from dlm_wm.files.formats import MAX_BYTES, extract

_TABLES: dict[str, Any] = {
    ".jsonl": tables.json_rows,
    ".ndjson": tables.json_rows,
    ".json": tables.json_array_rows,
    ".csv": tables.csv_rows,
    ".tsv": tables.csv_rows,
    ".parquet": tables.parquet_rows,
}


@dataclass(frozen=True)
class Document:
    """A file's bytes are parsed only when `text` is called, which a scan leaves to its workers."""

    source: str  # a path, or path:row
    content: str | bytes | WatermarkError
    suffix: str = ""
    encoding: str | None = None

    def text(self) -> str:
        if isinstance(self.content, WatermarkError):
            raise self.content
        return extract(self.content, self.suffix, self.encoding) if isinstance(self.content, bytes) else self.content

    def read(self) -> Extract:
        try:
            return Extract(self.text(), source=self.source)
        except WatermarkError as error:
            return Extract(source=self.source, error=str(error))


def read_upload(data: bytes, name: str, field: str | None = None, encoding: str | None = None) -> Iterator[Extract]:
    """The documents in a file that is held in memory. `name` is only a label: the disk is not touched."""
    check_encoding(encoding)
    return (document.read() for document in _read(name, field, encoding, named=True, data=data))


def documents(
    paths: Iterable[str], field: str | None = None, encoding: str | None = None, skip: Iterable[Path] = ()
) -> Iterator[Document]:
    """`-` is standard input. A folder gives every file below it, except hidden ones and those in `skip`."""
    check_encoding(encoding)
    skipped = {path.resolve() for path in skip}
    for path in paths:
        if path == "-" or not os.path.isdir(path):
            yield from _read(path, field, encoding, named=True)
            continue
        found = False
        for entry in _walk(path, skipped, set()):
            found = True
            yield from [entry] if isinstance(entry, Document) else _read(entry, field, encoding, named=False)
        if not found:
            yield Document(path, WatermarkError("The folder holds no files. Check the path."))


def _walk(folder: str, skipped: set[Path], above: set[Path]) -> Iterator[str | Document]:
    try:
        names = sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except OSError as error:
        yield Document(folder, _unreadable(error))
        return
    above = above | {Path(os.path.realpath(folder))}
    for path in (os.path.join(folder, name) for name in names):
        if Path(os.path.realpath(path)) in skipped | above:
            continue
        if os.path.isdir(path):
            yield from _walk(path, skipped, above)
        elif os.path.isfile(path):
            yield path
        else:  # opening a pipe would wait for ever
            yield Document(path, WatermarkError("It is not a regular file. Remove it from the folder."))


def _read(
    path: str, field: str | None, encoding: str | None, named: bool, data: bytes | None = None
) -> Iterator[Document]:
    try:
        with ExitStack() as stack:
            raw: Any = io.BytesIO(data or b"")
            if data is None:
                raw = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb", SAMPLE))
            file = raw if hasattr(raw, "peek") else io.BufferedReader(raw, SAMPLE)
            if file.peek(2)[:2] == b"\x1f\x8b":
                file = stack.enter_context(io.BufferedReader(gzip.GzipFile(fileobj=file), SAMPLE))
            suffix, head = Path(path.lower().removesuffix(".gz")).suffix, file.peek(64)[:64]
            reader = _TABLES.get(suffix)
            if field and named and not suffix:  # standard input, say: --field tells us that it is a table
                json = head.lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n").startswith(b"{")
                reader = _TABLES[".jsonl" if json else ".parquet" if head[:4] == b"PAR1" else ".csv"]
            if reader is None:
                data = file.read(MAX_BYTES + 1)
                check_size(len(data), "It", MAX_BYTES, "bytes")
                yield Document(path, data, suffix, encoding)
                return
            number = 0
            for number, content in reader(file, field or "text", encoding):
                yield Document(f"{path}:{number}", content)
            if not number:
                raise WatermarkError("The table has no rows. Check the file.")
    except WatermarkError as error:
        yield Document(path, error)
    except (OSError, EOFError, zlib.error, ValueError) as error:
        yield Document(path, _unreadable(error))


def _unreadable(error: Exception) -> WatermarkError:
    return WatermarkError(f"Cannot read it: {first_line(error)}. Check the path and the file.")
