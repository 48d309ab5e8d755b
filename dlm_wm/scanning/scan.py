"""Reading a corpus: one row for each document, in the input's order, so that a killed scan can resume."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass
from typing import Any

from dlm_wm.errors import WatermarkError
from dlm_wm.files.documents import Document
from dlm_wm.files.journal import Journal
from dlm_wm.scanning.checksums import Checksums

BATCH_DOCUMENTS = 32
BATCH_DOCUMENTS_WITH_PROXY = 8  # a model is slow, and a batch's rows are saved only when all are read
_BATCH_SIZE = 1 << 19  # characters or bytes

Row = dict[str, Any]
Submit = Callable[[list[Document]], Any]  # returns a future of the documents' rows


@dataclass
class ScanCounts:
    """How many of the documents so far had each kind of result."""

    documents: int = 0
    watermarked: int = 0
    named: int = 0
    errors: int = 0
    resumed: int = 0  # rows kept from an earlier run
    reread: int = 0  # rows of an earlier run that were replaced
    too_short: int = 0
    partly_unread: int = 0

    def add(self, row: Row) -> None:
        self.documents += 1
        self.watermarked += bool(row.get("watermarked"))
        self.named += bool(row.get("identity"))
        self.errors += bool(row.get("error"))
        self.too_short += bool(row.get("too_short"))
        self.partly_unread += bool(row.get("unread"))


def scan_into(
    counts: ScanCounts,
    documents: Iterator[Document],
    journal: Journal,
    submit: Submit,
    workers: int,
    on_progress: Callable[[], None],
    batch_size: int,
) -> None:
    """Brings the journal up to date with the documents, and adds each of its rows to `counts`."""

    def outdated() -> Iterator[tuple[int, Document]]:
        """The earlier run's documents that have changed or that failed: a missing extra may be installed by now."""
        for index, row in enumerate(journal):
            document = next(documents, None)
            if document is None or document.source != row.get("source"):
                raise WatermarkError(
                    f"The input has changed since {journal.path} was begun: its row {index + 1} is for "
                    f"{row.get('source')}. Give the same input to resume, or change --out."
                )
            failed = row.get("error") and not isinstance(document.content, WatermarkError)
            if failed or not checksums.match(index, document, row):
                yield index, document
            else:
                counts.resumed += 1
                counts.add(row)

    def read(numbered: Iterable[tuple[int, Document]]) -> Iterator[tuple[int, Row]]:
        for batch, rows in _in_order(batches(numbered, batch_size), submit, workers):
            for (index, document), row in zip(batch, rows, strict=True):
                checksums.write(index, document, row)
                counts.add(row)
                yield index, row
            on_progress()

    with Checksums(journal.path) as checksums:
        journal.revise(read(outdated()))
        counts.reread = counts.documents - counts.resumed
        for _, row in read(enumerate(documents, counts.documents)):
            journal.append([row])


def _in_order(
    groups: Iterable[list[tuple[int, Document]]], submit: Submit, workers: int
) -> Iterator[tuple[list[tuple[int, Document]], list[Row]]]:
    pending: deque[Any] = deque()
    try:
        for batch in groups:
            pending.append((batch, submit([document for _, document in batch])))
            while pending and (len(pending) > 3 * workers or pending[0][1].done()):
                oldest, future = pending.popleft()
                yield oldest, future.result()
        yield from ((batch, future.result()) for batch, future in pending)
    except BrokenExecutor:
        raise WatermarkError(
            "A worker was killed, perhaps for want of memory. Run the command again to resume."
        ) from None


def batches(numbered: Iterable[tuple[int, Document]], most: int) -> Iterator[list[tuple[int, Document]]]:
    batch, size = [], 0
    for index, document in numbered:
        batch.append((index, document))
        size += len(document.content) if isinstance(document.content, str | bytes) else 0
        if len(batch) == most or size >= _BATCH_SIZE:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
