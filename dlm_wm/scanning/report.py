"""The HTML page for a set of detections."""

from collections.abc import Iterator
from pathlib import Path

from dlm_wm.detect.result import Span, describe
from dlm_wm.files.pages import write_page
from dlm_wm.scanning.results import DocumentResult

_SHOWN = 100_000  # characters of unmarked text in one section: a browser is slow to show a whole book

Pieces = list[tuple[str, bool]]


def sections(entry: DocumentResult) -> Iterator[tuple[int, Pieces]]:
    """The text cut at the spans' edges, each section with its span's number (0 outside the spans)."""
    done = 0
    for number, span in enumerate(entry.found.spans if entry.found else (), 1):
        yield 0, [(_shortened(entry.text[done : span.start]), False)]
        yield number, pieces(entry.text, span)
        done = span.end
    yield 0, [(_shortened(entry.text[done:]), False)]


def pieces(text: str, span: Span) -> Pieces:
    """A span's text, cut into the tokens that complete a holding pair and the rest."""
    parts, done = [], span.start
    for start, end in span.holding.clip(span.start, span.end).tolist():
        start = max(start, done)  # the bytes of one character can be several tokens
        parts += [(text[done:start], False), (text[start:end], True)]
        done = max(start, end)
    return [part for part in [*parts, (text[done : span.end], False)] if part[0]]


def write_report(path: Path, entries: list[DocumentResult], fpr: float) -> None:
    write_page(path, "detection.html", private=True, entries=entries, fpr=fpr, describe=describe, stretches=sections)


def _shortened(text: str) -> str:
    if len(text) <= _SHOWN:
        return text
    return f"{text[: _SHOWN // 2]}\n\n[{len(text) - _SHOWN:,} characters are not shown]\n\n{text[-_SHOWN // 2 :]}"
