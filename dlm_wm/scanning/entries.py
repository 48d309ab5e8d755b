"""One document's outcome: a detection, or the reason why it could not be read."""

from dataclasses import dataclass
from typing import Any

from dlm_wm.detect.detector import Detector
from dlm_wm.detect.result import Detection
from dlm_wm.errors import WatermarkError
from dlm_wm.files.documents import Document


@dataclass(frozen=True)
class Entry:
    source: str
    text: str = ""
    found: Detection | None = None
    error: str | None = None

    @classmethod
    def of(cls, detector: Detector, document: Document) -> "Entry":
        try:
            text = document.text()
            return cls(document.source, text, detector(text))
        except WatermarkError as error:
            return cls(document.source, error=str(error))

    def to_dict(self) -> dict[str, Any]:
        unread: dict[str, Any] = {"watermarked": None, "identity": None, "p_value": None, "spans": []}
        return (
            {"source": self.source} | (unread if self.found is None else self.found.to_dict()) | {"error": self.error}
        )
