"""Reading a corpus: one row for each document, in the input's order, so that a killed scan can resume."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any

from dlm_wm.errors import WatermarkError
from dlm_wm.files.documents import Document
from dlm_wm.files.journal import Journal
from dlm_wm.scanning.workers import Submit

_BATCH_DOCUMENTS = 32
_BATCH_SIZE = 1 << 19  # characters or bytes


@dataclass
class Tally:
    documents: int = 0
    watermarked: int = 0
    named: int = 0
    errors: int = 0
    resumed: int = 0

    def add(self, row: dict[str, Any]) -> None:
        self.documents += 1
        self.watermarked += bool(row.get("watermarked"))
        self.named += bool(row.get("identity"))
        self.errors += bool(row.get("error"))


def scan(
    documents: Iterator[Document], journal: Journal, submit: Submit, workers: int, on_progress: Callable[[Tally], None]
) -> Tally:
    tally = Tally()
    for row in journal:
        document = next(documents, None)
        if document is None or document.source != row.get("source"):
            raise WatermarkError(
                f"The input has changed since {journal.path} was begun: its row {tally.documents + 1} is for "
                f"{row.get('source')}. Give the same input to resume, or change --out."
            )
        tally.add(row)
    tally.resumed = tally.documents

    pending: deque[Any] = deque()

    def write_oldest() -> None:
        rows = pending.popleft().result()
        journal.append(rows)
        for row in rows:
            tally.add(row)
        on_progress(tally)

    try:
        for batch in _batches(documents):
            pending.append(submit(batch))
            while pending and (len(pending) > 3 * workers or pending[0].done()):
                write_oldest()
        while pending:
            write_oldest()
    except BrokenExecutor:
        raise WatermarkError(
            "A worker was killed, perhaps for want of memory. Run the command again to resume."
        ) from None
    return tally


def _batches(documents: Iterable[Document]) -> Iterator[list[Document]]:
    batch, size = [], 0
    for document in documents:
        batch.append(document)
        size += len(document.content) if isinstance(document.content, str | bytes) else 0
        if len(batch) == _BATCH_DOCUMENTS or size >= _BATCH_SIZE:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
