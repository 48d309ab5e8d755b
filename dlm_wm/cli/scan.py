"""dlm-wm scan."""

import hashlib
import json
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from dlm_wm.cli import options as o
from dlm_wm.cli.detector_setup import (
    ProxyOptions,
    build,
    check_for_workers,
    describe_detector,
    note_how_read,
    noting_absent,
)
from dlm_wm.cli.terminal import note, progress, say, say_json
from dlm_wm.detect.detector import DEFAULT_FPR
from dlm_wm.files.documents import documents
from dlm_wm.files.journal import Journal
from dlm_wm.proxy import loads_a_model
from dlm_wm.proxy.progress import reporting_to
from dlm_wm.scanning.checksums import Checksums
from dlm_wm.scanning.hints import HintColumns
from dlm_wm.scanning.scan import BATCH_DOCUMENTS, BATCH_DOCUMENTS_WITH_PROXY, ScanCounts, Submit, scan_into
from dlm_wm.scanning.spec import DetectorSpec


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
    workers: Annotated[
        int | None, Option(min=1, help="Local processes: one for each core, or one in all if --proxy loads a model.")
    ] = None,
    scheduler: Annotated[str | None, Option(help="A Dask scheduler's address. Its workers receive the key.")] = None,
    as_json: o.Json = False,
    proxy: o.ProxyName = None,
    prompt: o.KnownPrompt = None,
    temperature: o.KnownTemperature = None,
    prompt_field: o.PromptField = None,
    temperature_field: o.TemperatureField = None,
    proxy_timeout: o.ProxyTimeout = None,
    device: o.Device = None,
    trust_remote_code: o.TrustRemoteCode = False,
) -> None:
    """Read a corpus on all cores, writing a row for each document. Exits as detect does."""
    asked = {"identity": identity, "user": user, "fpr": fpr, "spans": spans, "algorithm": algorithm}
    reading = ProxyOptions(proxy, prompt, temperature, proxy_timeout, device, trust_remote_code)
    columns = HintColumns(prompt_field, temperature_field)
    spec = describe_detector(keys, tokenizer, candidates, asked, reading, columns)
    readers, counts = _readers(spec, scheduler, workers), ScanCounts()
    with (
        Journal(out, _settings(spec, field, encoding)) as journal,
        readers as (submit, count),
        progress("Scanning") as update,
    ):

        def show(share: float | None = None) -> None:
            update(share, f"{counts.documents:,} documents, {counts.watermarked:,} marked, {counts.errors:,} unread")

        own_files = (*journal.files, Checksums(out).path)
        inputs = noting_absent(columns, documents(paths, field, encoding, own_files, columns.names))
        with reporting_to(show):
            scan_into(
                counts, inputs, journal, submit, count, show, BATCH_DOCUMENTS_WITH_PROXY if proxy else BATCH_DOCUMENTS
            )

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
    if not counts.named:
        note_how_read(identity)
    tests_one = identity is not None or user is not None
    raise Exit(2 if counts.errors else 0 if (counts.named if tests_one else counts.watermarked) else 1)


def _readers(
    spec: DetectorSpec, scheduler: str | None, count: int | None
) -> AbstractContextManager[tuple[Submit, int]]:
    from dlm_wm.scanning import workers

    if not scheduler and loads_a_model(spec.options["proxy"]) and count in (None, 1):
        return workers.own_process(spec, build(spec))
    check_for_workers(spec)
    return workers.dask_workers(spec, scheduler) if scheduler else workers.local_workers(spec, count)


def _settings(spec: DetectorSpec, field: str | None, encoding: str | None) -> dict[str, Any]:
    """All that the rows depend on, which must be the same when a scan is resumed."""
    candidates = spec.options.get("candidates")
    names = candidates and [each if isinstance(each, str) else [each, str(each)] for each in candidates]
    return spec.options | {
        "keys": [key.id for key, _ in spec.keys],
        "candidates": hashlib.sha256(json.dumps(names).encode()).hexdigest(),
        "field": field,
        "encoding": encoding,
        "prompt_field": spec.columns.prompt,
        "temperature_field": spec.columns.temperature,
    }
