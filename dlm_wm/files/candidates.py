"""A list of candidates, as people type it and spreadsheets save it.

Nothing says which column the identities were made from, so every cell is a candidate. A match is reported by the cell
that matched. Only a number that is plainly an identity takes its row's name: a row number must not accuse anyone.
"""

import csv
import json
import re
import unicodedata
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.files import limits, tables
from dlm_wm.files.lists import read_lines

Rows = dict[int, list[str]]  # cells, by line

_SAMPLE = 200  # lines
_MARKS = set("\t;|,")
_HEADING = re.compile(
    r"((user|customer|account|employee|client|full|display|first|last|given|family|sur|watermark)[ _-]?)?"
    r"(names?|ids?|identity|identities|users?|e-?mail( address)?|login|candidates?|customer|account|number|hex)",
    re.IGNORECASE,
)
_PREFIXED = re.compile(r"0[xX][0-9a-fA-F]{1,100}")
_NAME_AND_NUMBER = re.compile(r"(.{1,200}?):? +(0[xX][0-9a-fA-F]+)|(0[xX][0-9a-fA-F]+):? +(.+)")
_HEX = re.compile(r"#?[0-9a-fA-F]{1,64}")
_SURELY_HEX = re.compile(r"(?=.*[a-fA-F])(?=.*\d|.{6})")  # has a digit or six characters, unlike the name Ada
_FORMATTED = re.compile(r"([0-9]{1,99}|[0-9]{1,3}(?:[,.' \xa0\u202f][0-9]{3}){1,30})(?:[.,]0{1,2})?")
_ROUNDED = re.compile(r"\d([.,]\d+)?[eE]\+\d+")
_WRAPPED = re.compile(r"""=?["'“‘](.+)["'”’]|'(\w+)""")


class Named(int):
    """An identity that prints as the name by which the list knows it.

    `row` holds the names in its row. If the identity was derived from one of them, the two are one candidate, and the
    detector reports no collision between them.
    """

    name: str
    row: tuple[str, ...]

    def __str__(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:  # two rows with one identity collide, and both must be kept
        return int(self) == other and self.name == getattr(other, "name", self.name)

    __hash__ = int.__hash__

    @classmethod
    def of(cls, identity: int, name: str, row: tuple[str, ...] = ()) -> "Named":
        named = cls(identity)
        named.name, named.row = name, row
        return named


def read_candidates(path: Path, bits: int) -> list[str | int]:
    """Bare digits and hex are also names. As numbers they count only if they fit in `bits`."""
    lines: dict[int, str] = {}
    if path.suffix.lower() == ".xlsx":
        rows = _sheet_rows(path)
    else:
        lines = read_lines(path, "candidates")
        rows, lines = (records, {}) if (records := _json_rows(lines)) else (_split(lines), lines)
    width = max(map(len, rows.values()), default=0)
    header = _take_header(rows, width)
    if width > 1:
        whole = "" if header or not lines else ", and so is each whole line"
        warnings.warn(f"{path} has {width} columns. Every cell is taken as a candidate{whole}.", stacklevel=2)
    columns: dict[int, list[str]] = {}
    for row in rows.values():
        for place, cell in enumerate(row):
            columns.setdefault(place, []).append(cell)
    hexadecimal = {place for place, column in columns.items() if _is_hex(column)}

    candidates: list[str | int] = []
    for number, row in rows.items():
        if rounded := next((cell for cell in row if "+" in cell and _ROUNDED.fullmatch(cell)), None):
            raise WatermarkError(
                f"Line {number} of {path} has {rounded}, which a spreadsheet may have rounded. Format the column as "
                "text, and enter it again."
            )
        candidates += _without_repeats(list(_of_row(row, header, hexadecimal, bits)))
        line = lines.get(number, "").strip()
        if line and not header and row != [line] and not line.startswith('"'):  # the comma may be part of a name
            candidates.append(line)
    return list(dict.fromkeys(candidates))


def _of_row(row: list[str], header: list[str], hexadecimal: set[int], bits: int) -> Iterator[str | int]:
    owner = _owner(row, header) if len(row) > 1 else None
    yield from [owner] if owner and any(title.startswith(("first", "given")) for title in header) else []
    names = (*(cell for cell in row if cell and not _is_number(cell)), owner) if owner else ()
    for place, cell in enumerate(row):
        titled = place < len(header) and header[place].startswith(("identit", "hex"))
        declared = titled or (place in hexadecimal and len(cell) > 4)  # a short cell such as B2 may be a room number
        number = None
        if _PREFIXED.fullmatch(cell):
            yield Named.of(int(cell, 16), owner, names) if owner else cell
            continue
        if _HEX.fullmatch(cell) and (place in hexadecimal or (len(cell) >= 6 and _SURELY_HEX.match(cell))):
            number = int(cell.lstrip("#"), 16)
        elif formatted := _FORMATTED.fullmatch(cell):
            digits = re.sub(r"\D", "", formatted[1])
            if declared:
                number = int(digits)
            else:
                yield digits
                if owner and len(digits) > 4 and int(digits) >> bits == 0:  # no row number: perhaps a name's identity
                    yield Named.of(int(digits), digits, names)
        if number is not None and number >> bits == 0:
            yield Named.of(number, owner if declared and owner else cell, names)
            if declared and owner and cell.isdigit() and place not in hexadecimal:
                continue  # as a name it would stand for the same number, and seem to collide
        if cell:
            yield cell


def _without_repeats(candidates: list[str | int]) -> list[str | int]:
    """A row may give its owner's identity twice, say as an id and in hex. The bare number would seem to be a rival."""
    owned = {str(int(each)) for each in candidates if isinstance(each, Named) and each.name in each.row}
    return [each for each in candidates if str(each) not in owned] if owned else candidates


def _owner(row: list[str], header: list[str]) -> str | None:
    """The row's name."""
    named = [(title, cell) for title, cell in zip(header, row, strict=False) if "name" in title or title == "user"]
    first = [cell for title, cell in named if title.startswith(("first", "given"))]
    last = [cell for title, cell in named if title.startswith(("last", "family", "sur"))]
    cells = [f"{first[0]} {last[0]}".strip()] if first and last else [cell for _, cell in named]
    names = [cell for cell in cells if cell][:1] or [cell for cell in row if cell and not _is_number(cell)]
    return ", ".join(names) or None


def _is_number(cell: str) -> bool:
    bare = _HEX.fullmatch(cell) and _SURELY_HEX.match(cell)
    return bool(bare or _PREFIXED.fullmatch(cell) or _FORMATTED.fullmatch(cell))


def _is_hex(column: list[str]) -> bool:
    """Whether the column is hexadecimal, so that its all-digit cells are to be read as hexadecimal too."""
    cells = [cell for cell in column if cell and not cell.startswith(("0x", "0X"))]
    cells = cells[1:] if cells and not _HEX.fullmatch(cells[0]) else cells  # a heading
    return all(map(_HEX.fullmatch, cells)) and any(map(_SURELY_HEX.match, cells))


def _take_header(rows: Rows, width: int) -> list[str]:
    """Remove the header row and return it. A one-column list keeps its first line: someone may be called `user`."""
    needed = 1
    for number, row in list(islice(rows.items(), min(10, max(0, len(rows) - 1)))):
        known = sum(bool(_HEADING.fullmatch(cell)) for cell in row)
        if len(row) == width > 1 and known >= needed and not any(map(_is_number, row)):
            return [cell.lower() for cell in rows.pop(number)]
        if len(row) == width:
            needed = 2  # a full row that is no header may be data, so a later header needs two known titles
    return []


def _split(lines: dict[int, str]) -> Rows:
    """Split each line into cells by itself, so that one stray quote cannot swallow the names after it."""
    csv.field_size_limit(2 * limits.MAX_BYTES)
    sample = [re.sub('"[^"]*"', "", line) for line in lines.values() if not _MARKS.isdisjoint(line)][:_SAMPLE]
    mark = max("\t;|,", key=lambda mark: sum(mark in line for line in sample) or (mark == ",") / 2)
    rows = {}
    for number, line in _joined(lines, mark).items():
        row = next(csv.reader([line], delimiter=mark, skipinitialspace=True)) if '"' in line else line.split(mark)
        if len(row) == 1 and (pair := _NAME_AND_NUMBER.fullmatch(row[0].strip())):
            row = [each for each in pair.groups() if each]
        if (row := _tidy(row)) and not line.startswith("sep="):
            rows[number] = row
    return rows


def _joined(lines: dict[int, str], mark: str) -> dict[int, str]:
    """A quoted cell may hold line breaks. It is made one line if its closing quote follows soon, and ends a cell."""
    joined = dict(lines)
    closing = re.compile(rf'[^"]*[^"{re.escape(mark)}]"($|{re.escape(mark)})')
    for number in [number for number, line in lines.items() if line.count('"') % 2]:
        following = [each for each in range(number + 1, number + 6) if each in joined]
        last = next((each for each in following if '"' in joined[each]), None)
        if number in joined and last and closing.match(joined[last]):
            joined[number] = " ".join([joined[number], *(joined.pop(each) for each in following if each <= last)])
    return joined


def _tidy(row: list[str]) -> list[str]:
    cells = [cell.strip() if cell.isascii() else _plain(cell.strip()) for cell in row]
    cells = [(wrapped[1] or wrapped[2]).strip() if (wrapped := _WRAPPED.fullmatch(cell)) else cell for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _plain(cell: str) -> str:
    """Replace full-width digits, and the no-break spaces of text pasted from a page."""
    folded = unicodedata.normalize("NFKC", cell)
    return folded if _is_number(folded) else cell.replace("\xa0", " ")


def _json_rows(lines: dict[int, str]) -> Rows:
    """The rows of a JSON array or of JSON Lines, or none if the lines are neither."""

    def cells(value: Any) -> list[str]:
        if isinstance(value, dict | list):
            return [cell for each in (value.values() if isinstance(value, dict) else value) for cell in cells(each)]
        return ["" if value is None else str(value).strip()]

    if next(iter(lines.values())).lstrip()[0] not in "[{":
        return {}
    for text in ("\n".join(lines.values()), f"[{','.join(lines.values())}]"):
        try:
            whole = json.loads(text)
            items = whole if isinstance(whole, list) else [*whole, *cells(whole)]
            return {number: cells(item) for number, item in enumerate(items, 1)}
        except (ValueError, RecursionError):
            continue
    return {}


def _sheet_rows(path: Path) -> Rows:
    try:
        with path.open("rb") as file:
            sheets = tables.sheets(file, limits.Budget(read=path.stat().st_size))
            rows = enumerate((_tidy(row) for _, sheet in sheets for row in sheet), 1)
            return {number: row for number, row in rows if row}
    except Exception as error:  # a damaged file can fail anywhere in its reader
        raise WatermarkError(f"Cannot read the candidates in {path}: {first_line(error)}. Save it as CSV.") from None
