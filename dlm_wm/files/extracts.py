"""What reading a document gives."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Extract:
    text: str = ""
    unread: tuple[str, ...] = ()  # the parts that may hold text and were not read, each as a phrase
    why_short: str | None = None  # a sentence to show if the text proves too short: what the file holds instead
    source: str = ""
    error: str | None = None  # why nothing could be read
