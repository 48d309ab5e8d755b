"""dlm-wm detect."""

from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from dlm_wm.cli import options as o
from dlm_wm.cli.detector_setup import ProxyOptions, build, describe_detector, note_how_read, noting_absent
from dlm_wm.cli.terminal import note, progress, say, say_json
from dlm_wm.detect.detector import DEFAULT_FPR
from dlm_wm.detect.result import describe
from dlm_wm.files.documents import documents
from dlm_wm.files.pages import check_replaceable, one_line
from dlm_wm.proxy.progress import reporting_to
from dlm_wm.scanning.hints import HintColumns
from dlm_wm.scanning.report import write_report
from dlm_wm.scanning.results import DocumentResult, detect_in_rows
from dlm_wm.scanning.scan import BATCH_DOCUMENTS_WITH_PROXY, batches


def detect(
    paths: o.Paths,
    keys: o.Keys,
    identity: o.Identity = None,
    user: o.User = None,
    candidates: o.Candidates = None,
    fpr: o.Fpr = DEFAULT_FPR,
    json: o.Json = False,
    html: Annotated[Path | None, Option(help="Also write a report to this page.")] = None,
    field: o.Field = None,
    encoding: o.Encoding = None,
    spans: o.Spans = True,
    algorithm: o.Algorithm = "auto",
    tokenizer: o.Tokenizer = None,
    proxy: o.ProxyName = None,
    prompt: o.KnownPrompt = None,
    temperature: o.KnownTemperature = None,
    prompt_field: o.PromptField = None,
    temperature_field: o.TemperatureField = None,
    proxy_timeout: o.ProxyTimeout = None,
    device: o.Device = None,
    trust_remote_code: o.TrustRemoteCode = False,
) -> None:
    """Read the mark in documents. Exits as grep does: 0 found, 1 not found, 2 error."""
    asked = {"identity": identity, "user": user, "fpr": fpr, "spans": spans, "algorithm": algorithm}
    reading = ProxyOptions(proxy, prompt, temperature, proxy_timeout, device, trust_remote_code)
    columns = HintColumns(prompt_field, temperature_field)
    detector = build(describe_detector(keys, tokenizer, candidates, asked, reading, columns))
    if html:
        check_replaceable(html)
    inputs = noting_absent(columns, documents(paths, field, encoding, [html] if html else [], columns.names))
    kept, found, failed, done = [], False, False, 0
    with progress("Reading") as update:
        for batch in batches(enumerate(inputs), BATCH_DOCUMENTS_WITH_PROXY if proxy else 1):
            with reporting_to(partial(update, label=f"Read {done:,} documents. The proxy is reading more")):
                results = detect_in_rows(detector, [document for _, document in batch], columns)
            for result in results:
                failed |= result.found is None
                # Asked about one identity, a mark of uncertain owner does not count.
                found |= bool(result.found and (result.found.identities or not detector.tests_one))
                _show(result, json)
            kept += results if html else []
            done += len(results)
            update(None, f"Read {done:,} documents")
    if not found:
        note_how_read(identity)
    if html:
        write_report(html, kept, fpr)
    raise Exit(2 if failed else 0 if found else 1)


def _show(result: DocumentResult, as_json: bool) -> None:
    if result.error:
        note(one_line(f"Error: {result.source}: {result.error}"))
    if as_json:
        say_json(result.to_dict())
    elif result.found is not None:
        say(one_line(f"{result.source}: {result.summary}"))
        for span in result.found.spans:
            if span.end - span.start < 0.9 * len(result.text.strip()):
                say(one_line(f"  characters {span.start} to {span.end}: {describe(span)} (p = {span.p_value:.2g})"))
