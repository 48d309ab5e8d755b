"""From the paths that a user names, or an upload, to a stream of documents, in a fixed order."""

import io
import math
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from dlm_wm.errors import WatermarkError
from dlm_wm.files.encodings import check_encoding
from dlm_wm.files.extracts import Extract
from dlm_wm.files.limits import Budget
from dlm_wm.files.tables import Wanted
from dlm_wm.files.unpacking import Document, Unpacker, unreadable


def read_upload(data: bytes, name: str, field: str | None = None, encoding: str | None = None) -> Iterator[Extract]:
    """The documents in a file that is held in memory. `name` is only a label: the disk is not touched."""
    check_encoding(encoding)
    unpacker = Unpacker(Wanted(field), Budget(len(data)), named=True)
    return (document.read(unpacker.budget) for document in unpacker.documents(io.BytesIO(data), name, encoding))


def documents(
    paths: Iterable[str],
    field: str | None = None,
    encoding: str | None = None,
    skip: Iterable[Path] = (),
    columns: Iterable[str] = (),
) -> Iterator[Document]:
    """`-` is standard input. A folder gives every file below it, except hidden ones and those in `skip`.

    `columns` names other columns of a table, whose values come with each row's document.
    """
    check_encoding(encoding)
    wanted, skipped = Wanted(field, tuple(columns)), {path.resolve() for path in skip}
    for path in paths:
        if path == "-" or not os.path.isdir(path):
            yield from _read(path, wanted, encoding, named=True)
            continue
        found = False
        for entry in _walk(path, skipped, set()):
            found = True
            yield from [entry] if isinstance(entry, Document) else _read(entry, wanted, encoding, named=False)
        if not found:
            yield Document(path, WatermarkError("The folder holds no files. Check the path."))


def _walk(folder: str, skipped: set[Path], above: set[Path]) -> Iterator[str | Document]:
    try:
        names = sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except OSError as error:
        yield Document(folder, unreadable(error))
        return
    above = above | {Path(os.path.realpath(folder))}
    for path in (os.path.join(folder, name) for name in names):
        if Path(os.path.realpath(path)) in skipped | above:
            continue
        if os.path.isdir(path):
            yield from _walk(path, skipped, above)
        elif os.path.isfile(path):
            yield path
        else:  # opening a named pipe would wait for ever
            yield Document(path, WatermarkError("It is not a regular file. Remove it from the folder."))


def _read(path: str, wanted: Wanted, encoding: str | None, named: bool) -> Iterator[Document]:
    if path == "-":
        yield from Unpacker(wanted, Budget(), named).documents(sys.stdin.buffer, path, encoding)
        return
    try:
        with open(path, "rb") as file:
            budget = Budget(os.fstat(file.fileno()).st_size or math.inf)  # a pipe has no size
            yield from Unpacker(wanted, budget, named).documents(file, path, encoding)
    except (OSError, ValueError) as error:
        yield Document(path, unreadable(error))
