"""dlm-wm scan."""

import hashlib
import json
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from dlm_wm.cli import options as o
from dlm_wm.cli.detect import prepare
from dlm_wm.cli.terminal import note, progress, say, say_json
from dlm_wm.detect.detector import DEFAULT_FPR
from dlm_wm.files.documents import documents


def scan(
    paths: o.Paths,
    keys: o.Keys,
    out: Annotated[Path, Option("--out", "-o", help="The JSON Lines file for the rows. Run again to resume it.")],
    identity: o.Identity = None,
    user: o.User = None,
    candidates: o.Candidates = None,
    fpr: o.Fpr = DEFAULT_FPR,
    field: o.Field = None,
    encoding: o.Encoding = None,
    spans: o.Spans = True,
    algorithm: o.Algorithm = "auto",
    tokenizer: o.Tokenizer = None,
    workers: Annotated[int | None, Option(min=1, help="Local processes: one for each core unless given.")] = None,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler's address. Its workers receive the key.")] = None,
    as_json: o.Json = False,
    proxy: o.ProxyName = None,
) -> None:
    """Read a corpus on all cores, writing a row for each document. Exits as detect does."""
    from dlm_wm.files.journal import Journal
    from dlm_wm.scanning.checksums import Checksums
    from dlm_wm.scanning.scan import ScanCounts, scan
    from dlm_wm.scanning.workers import dask_workers, local_workers

    asked = {"identity": identity, "user": user, "fpr": fpr, "spans": spans, "algorithm": algorithm, "proxy": proxy}
    spec, detector = prepare(keys, tokenizer, candidates, **asked)
    names = candidates and [each if isinstance(each, str) else [each, str(each)] for each in spec.options["candidates"]]
    listed = hashlib.sha256(json.dumps(names).encode()).hexdigest()
    settings = asked | {
        "keys": [key.id for key, _ in spec.keys],
        "candidates": listed,
        "field": field,
        "encoding": encoding,
    }

    with (
        Journal(out, settings) as journal,
        dask_workers(spec, scheduler) if scheduler else local_workers(spec, workers) as (submit, count),
        progress("Scanning") as update,
    ):

        def show(counts: ScanCounts) -> None:
            update(None, f"{counts.documents:,} documents, {counts.watermarked:,} marked, {counts.errors:,} unread")

        own_files = (*journal.files, Checksums(out).path)
        counts = scan(documents(paths, field, encoding, own_files), journal, submit, count, show)

    expected = (counts.documents - counts.errors) * fpr
    if counts.resumed:
        note(f"Resumed after {counts.resumed:,} rows.")
    if counts.reread:
        note(f"Read {counts.reread:,} documents again: they had changed, or failed, since the earlier run.")
    if counts.errors:
        note(f"Error: {counts.errors:,} documents could not be read. Their rows in {out} say why.")
    if as_json:
        say_json(vars(counts) | {"expected_false_alarms": expected})
    else:
        say(f"{counts.watermarked:,} of {counts.documents:,} documents are watermarked. The rows are in {out}.")
        say(
            f"Too short to tell: {counts.too_short:,}. Partly unread: {counts.partly_unread:,}. "
            f"Not read: {counts.errors:,}."
        )
        say(f"At p <= {fpr:g}, expect at most {expected:.2g} false alarms in a corpus of this size.")
    raise Exit(2 if counts.errors else 0 if (counts.named if detector.tests_one else counts.watermarked) else 1)
