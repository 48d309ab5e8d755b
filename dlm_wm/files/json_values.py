"""The rows of a JSON file. Its content, not its name, says whether it is JSON Lines, an array, or indented objects."""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.files import limits

Numbered = Iterator[tuple[int, Any]]  # a row that cannot be parsed is a WatermarkError

_DECODER = json.JSONDecoder(strict=False)
_VALUE_START = re.compile(r"\S")
_ROWS_SAMPLED = 10


def json_values(lines: Iterable[str]) -> Numbered:
    """JSON Lines are streamed, and numbered by line. Anything else is read whole, and numbered by value."""
    rest = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    held = list(islice(rest, 1))
    if not held:
        return
    first = _parse_line(held[0][1])
    if isinstance(first, list):  # the whole table, unless each line is an array
        held += islice(rest, 1)
        if len(held) == 1:
            yield from enumerate(first, 1)
            return
    elif isinstance(first, WatermarkError):
        size = len(held[0][1])
        while size <= limits.MAX_BYTES and (line := next(rest, None)):
            held.append(line)
            size += len(line[1])
        try:
            yield from enumerate(_parse_whole(held, size), 1)
            return
        except WatermarkError:
            # JSON Lines with a damaged first line still has whole objects at the margin.
            sample = (line for _, line in held[1:_ROWS_SAMPLED] if line.startswith("{"))
            if len(held) > 1 and not any(isinstance(_parse_line(line), dict) for line in sample):
                raise
    yield from ((number, _parse_line(line)) for number, line in chain(held, rest))


def _parse_line(line: str) -> Any:
    if len(line) > limits.MAX_BYTES:
        return WatermarkError(f"The row is over the limit of {limits.MAX_BYTES:,} bytes. Split it.")
    try:
        return _DECODER.decode(line)
    except (ValueError, RecursionError) as error:
        return WatermarkError(f"The line is not JSON: {first_line(error)}. Write one object a line.")


def _parse_whole(lines: list[tuple[int, str]], size: int) -> list[Any]:
    """The items of one array, or several values one after another, as jq prints them."""
    if size > limits.MAX_BYTES:
        raise WatermarkError(f"It is over the limit of {limits.MAX_BYTES:,} bytes. Convert it to JSON Lines.")
    text, values, end = "".join(line for _, line in lines), [], 0
    try:
        while start := _VALUE_START.search(text, end):
            value, end = _DECODER.raw_decode(text, start.start())
            values.append(value)
    except json.JSONDecodeError as error:
        number = lines[min(error.lineno, len(lines)) - 1][0]
        raise WatermarkError(f"It is not JSON at line {number}: {error.msg}. Mend it there.") from None
    except (ValueError, RecursionError) as error:
        raise WatermarkError(f"It is not JSON: {first_line(error)}. Write one object a line.") from None
    return values[0] if len(values) == 1 and isinstance(values[0], list) else values
