"""The result for one document, in words or as a row."""

from dataclasses import dataclass
from typing import Any

from dlm_wm.detect.detector import Detector
from dlm_wm.detect.result import Detection
from dlm_wm.errors import WatermarkError
from dlm_wm.files.extracts import Extract


@dataclass(frozen=True)
class DocumentResult:
    """A detection with the text that it is about, or the error that prevented one."""

    source: str
    text: str = ""
    found: Detection | None = None
    error: str | None = None
    unread: tuple[str, ...] = ()
    why_short: str | None = None

    @classmethod
    def of(cls, detector: Detector, extract: Extract) -> "DocumentResult":
        if extract.error:
            return cls(extract.source, error=extract.error)
        try:
            found = detector(extract.text)
        except WatermarkError as error:
            return cls(extract.source, error=str(error))
        why = extract.why_short or (None if extract.text.strip() else "It is empty.")
        return cls(extract.source, extract.text, found, None, extract.unread, why if found.too_short else None)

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
