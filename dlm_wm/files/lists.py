"""Files of prompts and of candidates."""

import json
import warnings
from pathlib import Path

from dlm_wm.errors import WatermarkError, check_size, first_line
from dlm_wm.files.encodings import decode, guess_encoding
from dlm_wm.files.formats import MAX_BYTES


def read_lines(path: Path, what: str) -> dict[int, str]:
    """The lines that are not blank, by number."""
    try:
        with path.open("rb") as file:
            data = file.read(2 * MAX_BYTES + 1)
        check_size(len(data), "It", 2 * MAX_BYTES, "bytes")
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
    """One prompt a line, or JSON Lines with a `text` field."""
    lines = read_lines(path, "prompts")
    if path.suffix.lower() not in (".jsonl", ".ndjson") and not next(iter(lines.values())).lstrip().startswith('{"'):
        return list(lines.values())
    prompts = []
    for number, line in lines.items():
        try:
            prompt = json.loads(line, strict=False)["text"]
        except (ValueError, KeyError, TypeError, RecursionError):
            prompt = None
        if not isinstance(prompt, str):
            raise WatermarkError(
                f'Line {number} of {path} is no JSON object with a text field. Write {{"text": "..."}}.'
            )
        prompts.append(prompt)
    return prompts
