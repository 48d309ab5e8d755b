"""The result of reading a document."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

_WORD = r"[ \n]{1,3}+[^\W\d_][^\s{}=<>]{0,24}+"
_FIGURE = r"[ \n]{1,3}+(?![^\W\d_])[^\s{}=<>]{1,24}+"
_PROSE = re.compile(rf"(?:{_WORD}(?:{_FIGURE}){{0,3}}+){{20}}|[\u0e00-\u0e7f\u3001-\u9fff]{{40}}")


@dataclass(frozen=True)
class Extract:
    """A document's text, with an account of whatever was left unread."""

    text: str = ""
    unread: tuple[str, ...] = ()  # the parts that may hold text and were not read, each as a phrase
    why_short: str | None = None  # a sentence to show if the text proves too short: what the file holds instead
    source: str = ""
    error: str | None = None  # why nothing could be read
    garbled: str | None = None  # if most of the text is not language: the error to give, unless a mark is found in it
    columns: Mapping[str, Any] = field(default_factory=dict)  # the other cells of its row that the caller asked for


def is_prose(text: str) -> bool:
    """Whether it has twenty words in a row, and so might carry a mark. Ids, dates and code do not."""
    return len(text) >= 40 and bool(_PROSE.search(text))


def counted(count: int, noun: str) -> tuple[str, ...]:
    """A phrase for `Extract.unread`, or none."""
    return (f"{count:,} {noun}{'s' * (count > 1)}",) if count else ()


def some(items: Sequence[object], most: int = 8) -> str:
    return ", ".join(str(item)[:80] for item in items[:most]) + ", ..." * (len(items) > most)


def only_pictures(count: int) -> str | None:
    return f"It holds {counted(count, 'picture')[0]}: text in a picture needs OCR first." if count else None
