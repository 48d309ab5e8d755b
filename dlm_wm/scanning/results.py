"""The result for one document, in words or as a row."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dlm_wm.detect.detector import Detector
from dlm_wm.detect.result import Detection
from dlm_wm.detect.text.predictions import Hints, ProxyError
from dlm_wm.errors import WatermarkError
from dlm_wm.files.documents import Document
from dlm_wm.files.extracts import Extract
from dlm_wm.scanning.hints import HintColumns


@dataclass(frozen=True)
class DocumentResult:
    """A detection with the text that it is about, or the error that prevented one."""

    source: str
    text: str = ""
    found: Detection | None = None
    error: str | None = None
    unread: tuple[str, ...] = ()
    why_short: str | None = None
    proxy_failed: bool = False  # the error is the proxy's, and the document itself is sound

    @property
    def summary(self) -> str:
        if self.found is None:
            return f"Not read. {self.error}"
        gaps = f"Partly unread: {'; '.join(self.unread)}." if self.unread else None
        return " ".join(filter(None, (self.found.summary, self.why_short, gaps)))

    def to_dict(self) -> dict[str, Any]:
        nothing: dict[str, Any] = {"watermarked": None, "identity": None, "p_value": None, "spans": []}
        about = {"error": self.error, "unread": list(self.unread), "why_short": self.why_short}
        return {"source": self.source} | (nothing if self.found is None else self.found.to_dict()) | about


def detect_in(detector: Detector, extracts: Sequence[Extract], hints: Sequence[Hints]) -> list[DocumentResult]:
    """The documents go to the detector together, so that its proxy can read them as a batch."""
    sound = [index for index, extract in enumerate(extracts) if not extract.error]
    answers = iter(detector.many([extracts[index].text for index in sound], [hints[index] for index in sound]))
    return [
        DocumentResult(extract.source, error=extract.error) if extract.error else _result(extract, next(answers))
        for extract in extracts
    ]


def detect_in_rows(detector: Detector, documents: Sequence[Document], columns: HintColumns) -> list[DocumentResult]:
    """A row whose prompt or temperature cannot be used is an error in its place."""
    extracts, hints = [], []
    for extract in (document.read() for document in documents):
        try:
            hints.append(columns.hints(extract.columns))
        except WatermarkError as error:
            extract = Extract(source=extract.source, error=f"{error} Correct that cell, or empty it.")
            hints.append(Hints())
        extracts.append(extract)
    return detect_in(detector, extracts, hints)


def _result(extract: Extract, found: Detection | WatermarkError) -> DocumentResult:
    if isinstance(found, WatermarkError):
        return DocumentResult(extract.source, error=str(found), proxy_failed=isinstance(found, ProxyError))
    if extract.garbled and not found.watermarked:  # "not found" would vouch for text that was never read
        return DocumentResult(extract.source, error=extract.garbled)
    why = extract.why_short or (None if extract.text.strip() else "It is empty.")
    return DocumentResult(extract.source, extract.text, found, None, extract.unread, why if found.too_short else None)
