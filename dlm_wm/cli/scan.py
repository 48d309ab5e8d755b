"""dlm-wm scan."""

import hashlib
import json
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from dlm_wm.cli import options as o
from dlm_wm.cli.detect import Proxy, prepare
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
    proxy: Proxy = None,
) -> None:
    """Read a corpus on all cores, writing a row for each document. Exits as detect does."""
    from dlm_wm.files.journal import Journal
    from dlm_wm.scanning.scan import Tally, scan
    from dlm_wm.scanning.seals import Seals
    from dlm_wm.scanning.workers import Recipe, dask_workers, local_workers

    asked = {"identity": identity, "user": user, "fpr": fpr, "spans": spans, "algorithm": algorithm, "proxy": proxy}
    marks, options, detector = prepare(keys, tokenizer, candidates, **asked)
    recipe = Recipe([(wm.key, wm.fingerprint.vocabulary.name) for wm in marks], options)
    names = candidates and [each if isinstance(each, str) else [each, str(each)] for each in options["candidates"]]
    listed = hashlib.sha256(json.dumps(names).encode()).hexdigest()
    settings = asked | {"keys": [wm.key.id for wm in marks], "candidates": listed, "field": field, "encoding": encoding}

    with (
        Journal(out, settings) as journal,
        dask_workers(recipe, scheduler) if scheduler else local_workers(recipe, workers) as (submit, count),
        progress("Scanning") as update,
    ):

        def show(tally: Tally) -> None:
            update(None, f"{tally.documents:,} documents, {tally.watermarked:,} marked, {tally.errors:,} unread")

        own_files = (*journal.files, Seals(out).path)
        tally = scan(documents(paths, field, encoding, own_files), journal, submit, count, show)

    expected = (tally.documents - tally.errors) * fpr
    if tally.resumed:
        note(f"Resumed after {tally.resumed:,} rows.")
    if tally.reread:
        note(f"Read {tally.reread:,} documents again: they had changed, or failed, since the earlier run.")
    if tally.errors:
        note(f"Error: {tally.errors:,} documents could not be read. Their rows in {out} say why.")
    if as_json:
        say_json(vars(tally) | {"expected_false_alarms": expected})
    else:
        say(f"{tally.watermarked:,} of {tally.documents:,} documents are watermarked. The rows are in {out}.")
        say(
            f"Too short to tell: {tally.too_short:,}. Partly unread: {tally.partly_unread:,}. "
            f"Not read: {tally.errors:,}."
        )
        say(f"At p <= {fpr:g}, expect at most {expected:.2g} false alarms in a corpus of this size.")
    raise Exit(2 if tally.errors else 0 if (tally.named if detector.tests_one else tally.watermarked) else 1)
