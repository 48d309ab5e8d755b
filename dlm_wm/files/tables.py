"""One field of each row of JSON Lines, CSV or Parquet, streamed. A bad row is an error in its place."""

import csv
import io
import json
from collections.abc import Iterator, Mapping
from itertools import chain, islice
from typing import IO, Any

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.files.encodings import SAMPLE, decode, guess_encoding, plain_lines, unicode_encoding
from dlm_wm.files.formats import MAX_BYTES, extra

Rows = Iterator[tuple[int, str | WatermarkError]]
_TITLE_LINES = 10  # in which to look for the header: spreadsheets put titles above it
_TOO_LONG = f"The row is over the limit of {MAX_BYTES:,} bytes. Split it into parts."


def json_rows(file: io.BufferedReader, field: str, encoding: str | None) -> Rows:
    """Rows are numbered by line."""
    for number, line in enumerate(_lines(file, encoding), 1):
        if len(line) > MAX_BYTES:
            yield number, WatermarkError(_TOO_LONG)
        elif line.strip():
            try:
                yield number, _field(json.loads(line, strict=False), field)
            except (ValueError, RecursionError) as error:
                yield number, WatermarkError(f"The line is not JSON: {first_line(error)}. Write one object a line.")


def json_array_rows(file: io.BufferedReader, field: str, encoding: str | None) -> Rows:
    """A .json file: an array of objects, one object, or JSON Lines under another name."""
    data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise WatermarkError(f"It is over the limit of {MAX_BYTES:,} bytes. Convert it to JSON Lines (.jsonl).")
    try:
        whole = json.loads(decode(data, encoding), strict=False)
    except (ValueError, RecursionError):
        yield from json_rows(io.BufferedReader(io.BytesIO(data), SAMPLE), field, encoding)
    else:
        yield from enumerate((_field(row, field) for row in (whole if isinstance(whole, list) else [whole])), 1)


def csv_rows(file: io.BufferedReader, field: str, encoding: str | None) -> Rows:
    """Rows are numbered from 1, after the header, which may be in any letter case. Blank rows are skipped."""
    csv.field_size_limit(MAX_BYTES)
    lines = _lines(file, encoding)
    filled = (line for line in lines if line.strip())
    headers: list[list[str]] = []
    for line in islice(filled, _TITLE_LINES):
        cells = {
            mark: [name.strip().casefold() for name in next(csv.reader([line], delimiter=mark))] for mark in ",;\t|"
        }
        delimiter, header = max(cells.items(), key=lambda each: (field.casefold() in each[1], len(each[1])))
        headers.append(header)
        if field.casefold() in header:
            break
    else:
        if headers:
            raise _missing(field, headers[0])
        return
    if (count := header.count(field.casefold())) > 1:
        raise WatermarkError(f"It has {count} columns named {field!r}. Rename all but one.")

    reader, number, column = csv.reader(lines, delimiter=delimiter, strict=True), 0, header.index(field.casefold())
    while True:
        try:
            row = next(reader, None)
        except csv.Error as error:
            yield (number := number + 1), WatermarkError(f"The row is not CSV: {first_line(error)}. Check its quotes.")
            continue
        if row is None:
            return
        if not "".join(row).strip():
            continue
        number += 1
        if len(row) <= column or any(row[len(header) :]):
            cause = f"The row has {len(row)} cells, the header {len(header)}"
            yield number, WatermarkError(f"{cause}. Quote text that holds a {delimiter!r}.")
        else:
            yield number, row[column]


def parquet_rows(file: IO[bytes], field: str, encoding: str | None) -> Rows:
    parquet = extra("pyarrow.parquet", "parquet")
    try:
        table = parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        if field not in table.schema_arrow.names:
            raise _missing(field, table.schema_arrow.names)
        rows = chain.from_iterable(batch.to_pylist() for batch in table.iter_batches(64, columns=[field]))
        yield from enumerate((_field(row, field) for row in rows), 1)
    except WatermarkError:
        raise
    except (ValueError, OSError, NotImplementedError) as error:
        raise WatermarkError(f"It is not a readable Parquet file: {first_line(error)}. Write it again.") from None


def _lines(file: io.BufferedReader, encoding: str | None) -> Iterator[str]:
    """Lines with one kind of ending. A line over the limit is cut just past it."""
    head = file.peek(SAMPLE)
    known = encoding or unicode_encoding(head) or guess_encoding(head[: head.rfind(b"\n") + 1] or head)
    text = io.TextIOWrapper(file, known, "surrogateescape" if known == "utf-8" else "replace")
    while line := text.readline(MAX_BYTES + 1):
        rest = line
        while rest and not rest.endswith("\n"):
            rest = text.readline(1 << 20)
        try:
            line.encode()
        except UnicodeEncodeError:  # a code page that the start of the file did not betray
            data = line.encode(errors="surrogateescape")
            line = data.decode(guess_encoding(data), "replace")
        yield line.removeprefix("\ufeff")


def _field(row: Any, field: str) -> str | WatermarkError:
    if not isinstance(row, Mapping):
        return WatermarkError("The row is not an object with fields. Write one object a line.")
    if field not in row:
        return _missing(field, list(row))
    if not isinstance(value := row[field], str):
        kind = "null" if value is None else type(value).__name__
        return WatermarkError(f"The field {field!r} holds {kind}, not text. Name the text's field with --field.")
    return plain_lines(value)


def _missing(field: str, fields: list[str]) -> WatermarkError:
    listed = ", ".join(repr(name[:40]) for name in fields[:12])
    return WatermarkError(f"There is no field {field!r}, only {listed or 'none'}. Name the text's field with --field.")
