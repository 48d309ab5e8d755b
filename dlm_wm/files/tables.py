"""The rows of JSON Lines, CSV, Parquet and workbooks, streamed. A bad row is an error in its place."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import IO, Any, NamedTuple

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.files import limits
from dlm_wm.files.encodings import SAMPLE, doubt_about, guess_encoding, unicode_encoding
from dlm_wm.files.extracts import Extract, is_prose
from dlm_wm.files.extras import extra
from dlm_wm.files.json_values import json_values
from dlm_wm.files.records import DEFAULT_FIELD, MissingField, field_of, missing, root_of, texts_in

Rows = Iterator[tuple[str, Extract | WatermarkError]]  # each row's place, such as ":3", and its content
_JSON_START = re.compile(rb'[\xef\xbb\xbf\xff\xfe]*\s*(\[\s*)?\{\s*"[^"]*"\s*:')
_TITLE_LINES = 10  # in which to look for the header: spreadsheets put titles above it


class Wanted(NamedTuple):
    """What to take from each row: the text's field (None for the default), and other columns to pass along."""

    field: str | None = None
    columns: tuple[str, ...] = ()


@dataclass
class _Encoding:
    """Chooses the encoding of a table's lines: the user's, or else a guess, whose doubt it remembers."""

    given: str | None
    doubt: tuple[str, ...] = ()

    def of(self, data: bytes) -> str:
        if self.given:
            return self.given
        self.doubt = doubt_about(guess := guess_encoding(data)) or self.doubt
        return guess


def text_rows(suffix: str, file: io.BufferedReader, wanted: Wanted, given: str | None) -> Rows:
    encoding = _Encoding(given)
    rows = _json_rows if _JSON_START.match(file.peek(SAMPLE)[:400].replace(b"\0", b"")) else TEXT_TABLES[suffix]
    for place, row in rows(file, wanted, encoding):
        if encoding.doubt and isinstance(row, Extract) and not row.text.isascii():
            row = replace(row, unread=row.unread + encoding.doubt)
        yield place, row


def _json_rows(file: io.BufferedReader, wanted: Wanted, encoding: _Encoding) -> Rows:
    wanted = wanted._replace(field=wanted.field and wanted.field.removeprefix("[]."))
    for number, row in json_values(_lines(file, encoding)):
        if isinstance(row, WatermarkError):
            yield f":{number}", row
        else:
            yield from _documents([row], wanted, number)


def _csv_rows(file: io.BufferedReader, wanted: Wanted, encoding: _Encoding) -> Rows:
    """Rows are numbered from 1, after the header, which may be in any letter case. Blank rows are skipped."""
    csv.field_size_limit(limits.MAX_BYTES)
    lines, title = _lines(file, encoding), (wanted.field or DEFAULT_FIELD).casefold()
    titles: list[list[str]] = []
    for line in islice((line for line in lines if line.strip()), _TITLE_LINES):
        cells = {mark: [name.strip() for name in next(csv.reader([line], delimiter=mark))] for mark in ",;\t|"}
        delimiter, header = max(cells.items(), key=lambda each: (title in map(str.casefold, each[1]), len(each[1])))
        titles.append(header)
        if title in map(str.casefold, header):
            break
    yield from _columns(chain(titles, _csv_cells(lines, delimiter)), wanted, delimiter) if titles else ()


TEXT_TABLES: dict[str, Callable[[io.BufferedReader, Wanted, _Encoding], Rows]] = {
    ".jsonl": _json_rows,
    ".ndjson": _json_rows,
    ".json": _json_rows,
    ".csv": _csv_rows,
    ".tsv": _csv_rows,
}


def _csv_cells(lines: Iterator[str], delimiter: str) -> Iterator[list[str] | WatermarkError]:
    reader = csv.reader(lines, delimiter=delimiter, strict=True)
    while True:
        try:
            yield from reader
            return
        except csv.Error as error:
            yield WatermarkError(f"The row is not CSV: {first_line(error)}. Check its quotes.")


def _columns(rows: Iterable[list[str] | WatermarkError], wanted: Wanted, delimiter: str | None = None) -> Rows:
    """The wanted column below its header. With a `delimiter` (CSV), a row of the wrong length is an error."""
    name, titles = wanted.field or DEFAULT_FIELD, list[list[str]]()
    filled = (row for row in rows if isinstance(row, WatermarkError) or "".join(row).strip())
    for row in islice(filled, _TITLE_LINES):
        header = [cell.strip() for cell in row] if isinstance(row, list) else []
        if places := [place for place, cell in enumerate(header) if cell.casefold() == name.casefold()]:
            break
        titles.append(header)
    else:
        if titles:
            raise missing(name, titles[0])
        return
    if len(places) > 1:
        raise WatermarkError(f"It has {len(places)} columns named {name!r}. Rename all but one.")
    if is_prose(above := "\n".join(chain.from_iterable(titles))):
        yield ":0", Extract(above)

    names = [cell if cell and header.count(cell) == 1 else f"column {place + 1}" for place, cell in enumerate(header)]
    spelt = {asked: each for asked in wanted.columns for each in names if each.casefold() == asked.casefold()}
    for number, row in enumerate(filled, 1):
        if isinstance(row, WatermarkError):
            yield f":{number}", row
        elif delimiter and (len(row) <= places[0] or any(row[len(header) :])):
            cause = f"The row has {len(row)} cells, the header {len(header)}"
            yield f":{number}", WatermarkError(f"{cause}. Quote text that holds a {delimiter!r}.")
        else:
            cells = {names[places[0]]: ""} | dict(zip(names, row, strict=False))
            cells, others = _set_aside(cells, spelt, names[places[0]])
            yield f":{number}", replace(field_of(cells, names[places[0]], chosen=bool(wanted.field)), columns=others)


def parquet_rows(file: IO[bytes], wanted: Wanted, budget: limits.Budget) -> Rows:
    parquet, field = extra("pyarrow.parquet", "parquet"), wanted.field
    try:
        table = parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
        schema, name = table.schema_arrow, field or DEFAULT_FIELD
        textual = [each for each in schema if "string" in str(each.type)]
        if field:
            columns = [field if field in schema.names else root_of(field)]
        elif name in schema.names or any(each.type.num_fields or each.name == "content" for each in textual):
            columns = [each.name for each in schema if each in textual or each.name == name]
        else:
            columns = [name]
        if columns[0] not in schema.names:
            raise missing(name, schema.names)
        columns += [each for each in wanted.columns if each in schema.names and each not in columns]
        yield from _documents(_parquet_records(table, columns, budget), wanted)
    except WatermarkError:
        raise
    except (ValueError, OSError, NotImplementedError) as error:
        raise WatermarkError(f"It is not a readable Parquet file: {first_line(error)}. Write it again.") from None


def _parquet_records(table: Any, columns: list[str], budget: limits.Budget) -> Iterator[Any]:
    for batch in table.iter_batches(16, columns=columns):
        budget.spend(batch.nbytes)
        yield from batch.to_pylist()


def sheets(file: IO[bytes], budget: limits.Budget) -> Iterator[tuple[str, Iterator[list[str]]]]:
    """Each sheet of an XLSX workbook: its name, and its rows of cells."""

    def rows(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # some programs state a size that leaves rows out
        for row in sheet.iter_rows(values_only=True):
            cells = ["" if cell is None else openpyxl.utils.escape.unescape(str(cell)) for cell in row]
            budget.spend(100 + sum(len(cell) + 10 for cell in cells))
            yield cells

    openpyxl = extra("openpyxl", "documents")
    extra("openpyxl.utils.escape", "documents")
    with warnings.catch_warnings(action="ignore"):  # about styles
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
    return ((sheet.title, rows(sheet)) for sheet in book.worksheets)


def workbook_rows(file: IO[bytes], wanted: Wanted, budget: limits.Budget) -> Rows:
    """Sheets without the column are passed over, unless none has it."""
    absent, found = None, False
    for name, rows in sheets(file, budget):
        try:
            for place, content in _columns(rows, wanted):
                found = True
                yield f"!{name}{place}", content
        except MissingField as error:
            absent = absent or error
    if absent and not found:
        raise absent


def _documents(rows: Iterable[Any], wanted: Wanted, first: int = 1) -> Rows:
    spelt, text_column = {name: name for name in wanted.columns}, root_of(wanted.field or DEFAULT_FIELD)
    for number, whole in enumerate(rows, first):
        row, others = _set_aside(whole, spelt, text_column)
        for path, content in texts_in(row, wanted.field):
            with_others = replace(content, columns=others) if others and isinstance(content, Extract) else content
            yield f":{number}{path and '!'}{path}", with_others


def _set_aside(row: Any, spelt: dict[str, str], text_column: str) -> tuple[Any, dict[str, Any]]:
    """The row without the columns to pass along, and their values. `spelt` gives each one's name in the row."""
    if not spelt or not isinstance(row, dict):
        return row, {}
    rest = {name: cell for name, cell in row.items() if name == text_column or name not in spelt.values()}
    return rest, {asked: row[name] for asked, name in spelt.items() if name in row}


def _lines(file: io.BufferedReader, encoding: _Encoding) -> Iterator[str]:
    """Lines with one kind of ending. A line over the limit is cut just past it."""
    head = file.peek(SAMPLE)
    known = encoding.given or unicode_encoding(head) or encoding.of(head[: head.rfind(b"\n") + 1] or head)
    text = io.TextIOWrapper(file, known, "surrogateescape" if known == "utf-8" else "replace")
    while line := text.readline(limits.MAX_BYTES + 1):
        rest = line
        while rest and not rest.endswith("\n"):
            rest = text.readline(1 << 20)
        try:
            line.encode()
        except UnicodeEncodeError:  # the start of the file looked like UTF-8, but this line is in a code page
            data = line.encode(errors="surrogateescape")
            line = data.decode(encoding.of(data), "replace")
        yield line.removeprefix("\ufeff")
