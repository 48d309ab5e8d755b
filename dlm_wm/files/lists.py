"""Lists that users write, such as prompts or access tokens, one entry a line or row."""

import re
import warnings
from pathlib import Path

from dlm_wm.errors import WatermarkError, check_size, first_line
from dlm_wm.files.documents import documents
from dlm_wm.files.encodings import decode, guess_encoding
from dlm_wm.files.json_values import json_values
from dlm_wm.files.limits import MAX_BYTES

_JSON_START = re.compile(r'\s*(\[\s*)?\{\s*"')


def read_lines(path: Path, what: str) -> dict[int, str]:
    """The lines that are not blank, by number."""
    try:
        with path.open("rb") as file:
            data = file.read(2 * MAX_BYTES + 1)
        check_size(len(data), "It", 2 * MAX_BYTES, "bytes")
        if data.startswith((b"{\\rtf", b"%PDF-", b"PK\x03\x04")):
            raise WatermarkError("it is a formatted document, not plain text")
        encoding = guess_encoding(data)
        numbered = enumerate(decode(data, encoding).split("\n"), 1)
        lines = {number: line.rstrip() for number, line in numbered if line.strip()}
    except (OSError, WatermarkError) as error:
        raise WatermarkError(f"Cannot read the {what} in {path}: {first_line(error)}. Give one a line.") from None
    if not lines:
        raise WatermarkError(f"{path} holds no {what}. Give one a line.")
    # Unlike a document, a name or a prompt is spoiled by one wrong letter.
    if not encoding.startswith("utf"):
        warnings.warn(
            f"{path} is not UTF-8, and was read as {encoding}. If that is wrong, save it as UTF-8.", stacklevel=2
        )
    elif damaged := next((number for number, line in lines.items() if "\ufffd" in line), None):
        warnings.warn(f"Line {damaged} of {path} has a damaged character. Type it again.", stacklevel=2)
    return lines


def read_prompts(path: Path) -> list[str]:
    """One prompt a line, JSON Lines with a `text` field, or a table with a `text` or `prompt` column."""
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".parquet", ".json") and (prompts := _column(path)):
        return prompts
    lines = read_lines(path, "prompts")
    if path.suffix.lower() in (".csv", ".tsv", ".json"):
        warnings.warn(f"{path} has no column named text or prompt, so each whole line is a prompt.", stacklevel=2)
    if path.suffix.lower() not in (".jsonl", ".ndjson") and not _JSON_START.match("".join(list(lines.values())[:3])):
        return list(lines.values())
    prompts = []
    try:
        for number, row in json_values(lines.get(each, "") + "\n" for each in range(1, max(lines) + 1)):
            prompt = row.get("text", row.get("prompt")) if isinstance(row, dict) else row
            if not isinstance(prompt, str):
                raise WatermarkError(f'Line {number} is no JSON object with a text field. Write {{"text": "..."}}.')
            prompts.append(prompt)
    except WatermarkError as error:
        raise WatermarkError(f"Cannot read the prompts in {path}. {error}") from None
    if not prompts:
        raise WatermarkError(f"{path} holds no prompts. Give one a line.")
    return prompts


def _column(path: Path) -> list[str]:
    for field in ("text", "prompt", *[None] * (path.suffix.lower() == ".json")):  # None reads an array of strings
        rows = [document.read() for document in documents([str(path)], field)]
        if all(row.error and "no rows" not in row.error for row in rows):
            continue
        if bad := next((row for row in rows if row.error), None):
            raise WatermarkError(f"Cannot read the prompts in {bad.source}: {bad.error}")
        if path.suffix.lower() not in (".xlsx", ".parquet"):
            read_lines(path, "prompts")  # for its warnings about the encoding
        if prompts := [row.text.strip() for row in rows if row.text.strip()]:
            return prompts
        raise WatermarkError(f"The column {field!r} of {path} is empty. Give one prompt a row.")
    return []
