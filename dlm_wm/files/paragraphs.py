"""Every paragraph in the XML of Word, PowerPoint, Excel and OpenDocument, tracked changes included.

No library does this job: each of six that were tried (kreuzberg, firecrawl-anydoc, undoc, xberg, office-oxide and
sharepoint-to-text, with default settings) left out tracked deletions without saying so, and most left out more.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from dlm_wm.errors import WatermarkError
from dlm_wm.files.extracts import is_prose

_OPEN_DOCUMENT = "{urn:oasis:names:tc:opendocument:"
_PARAGRAPHS = {"p", "h", "si", "is"}
_SIGNS = {"br": "\n", "cr": "\n", "line-break": "\n", "tab": "\t", "s": " ", "noBreakHyphen": "-"}
# A text box's second copy, tab stops, phonetic guides, the marks of notes, and stored pictures.
_SKIPPED = {"Fallback", "tabs", "tabLst", "rPh", "note-citation", "binary-data", "binaryData", "binData"}
_EXCEL_ESCAPE = re.compile("_x(00[0-9A-F]{2})_")
# Macros, dialogs and formulas name a DTD. Only a DOCTYPE with a [...] part can declare entities, and that is refused.
_PLAIN_DOCTYPE = re.compile(rb"<!DOCTYPE\s[^\[<>]*>")


@dataclass
class _Paragraph:
    """A paragraph being read, in its present wording and in its wording before tracked changes."""

    now: list[str] = field(default_factory=list)
    before: list[str] = field(default_factory=list)
    lost_text: bool = False


class _Paragraphs:
    """Collects paragraphs from lxml's parser events. Notes, boxes and earlier wordings go last, to cut no sentence."""

    def __init__(self) -> None:
        self._body: list[str] = []
        self._asides: list[str] = []
        self._open: list[_Paragraph] = []
        self._tags: list[str] = [""]
        self._data: list[str] = []
        self._skipped = self._deleted = self._inserted = 0
        self._region = ""  # OpenDocument keeps deleted text in regions of its own, and a mark where it stood
        self._deletions: dict[str, list[str]] = {}

    def doctype(self, *_: object) -> None:
        raise WatermarkError("Its XML declares entities, which office programs do not write. Save it again.")

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self._flush()
        self._tags.append(tag)
        name = tag.rpartition("}")[2]
        self._nest(name, 1)
        if self._skipped:
            return
        self._asides += filter(is_prose, attributes.values())  # a picture's description, say
        if self._is_paragraph(tag, name):
            self._open.append(_Paragraph())
        elif name in _SIGNS and self._open:
            self._add(_SIGNS[name])
        elif name.startswith("change") and tag.startswith(_OPEN_DOCUMENT):
            self._track(name, next((value for key, value in attributes.items() if key.endswith("id")), ""))

    def end(self, tag: str) -> None:
        self._flush()
        self._tags.pop()
        name = tag.rpartition("}")[2]
        if name == "changed-region":
            self._region = ""
        elif not self._skipped and self._is_paragraph(tag, name):
            paragraph = self._open.pop()
            text = _EXCEL_ESCAPE.sub(lambda match: chr(int(match[1], 16)), "".join(paragraph.now))
            if self._region:
                self._deletions.setdefault(self._region, []).append(text)
            else:
                (self._asides if self._open else self._body).append(text)
            if paragraph.lost_text:
                self._asides.append("".join(paragraph.before))
        self._nest(name, -1)

    def data(self, text: str) -> None:
        if not self._skipped:
            self._data.append(text)

    def close(self) -> str:
        unplaced = ["\n".join(lines) for lines in self._deletions.values()]
        return "\n".join([*self._body, *self._asides, *unplaced]).strip("\n")

    @staticmethod
    def _is_paragraph(tag: str, name: str) -> bool:
        return name in _PARAGRAPHS or (name == "text" and not tag.startswith(_OPEN_DOCUMENT))  # PPTX comments

    def _nest(self, name: str, step: int) -> None:
        self._skipped += step * (name in _SKIPPED)
        self._deleted += step * (name in ("del", "moveFrom"))
        self._inserted += step * (name in ("ins", "moveTo"))

    def _track(self, name: str, region: str) -> None:
        if name == "changed-region":
            self._region = region
        elif name in ("change-start", "change-end"):
            self._inserted += 1 if name == "change-start" else -1
        elif name == "change" and self._open and region in self._deletions:
            self._open[-1].before.append("\n".join(self._deletions.pop(region)))
            self._open[-1].lost_text = True

    def _flush(self) -> None:
        if not self._data:
            return
        text, tag = "".join(self._data), self._tags[-1]
        self._data.clear()
        if self._open and tag.startswith(f"{_OPEN_DOCUMENT}xmlns:text:"):
            self._add(re.sub("[ \t\n]+", " ", text))
        elif self._open and tag.endswith(("}t", "}delText", "}text")):
            self._add(text)
        elif is_prose(text):  # a property, a sheet's header, or a formula's result
            self._asides.append(text)

    def _add(self, text: str) -> None:
        paragraph = self._open[-1]
        if self._deleted:
            paragraph.lost_text = True
        else:
            paragraph.now.append(text)
        if self._deleted or not self._inserted:
            paragraph.before.append(text)


def read_paragraphs(xml: bytes, encoding: str | None = None) -> str:
    from lxml import etree

    parser = etree.XMLParser(target=_Paragraphs(), encoding=encoding, resolve_entities="internal", huge_tree=True)
    return etree.fromstring(_PLAIN_DOCTYPE.sub(b"", xml[:4096], count=1) + xml[4096:], parser)
