"""dlm-wm detect."""

from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from dlm_wm.cli import options as o
from dlm_wm.cli.terminal import note, progress, say, say_json
from dlm_wm.detect.detector import DEFAULT_FPR, Detector
from dlm_wm.detect.result import describe
from dlm_wm.files.candidates import read_candidates
from dlm_wm.files.documents import documents
from dlm_wm.files.pages import check_replaceable, one_line
from dlm_wm.scanning.report import write_report
from dlm_wm.scanning.results import DocumentResult
from dlm_wm.scanning.spec import DetectorSpec
from dlm_wm.watermark import Watermark

_COLLISIONS_SHOWN = 10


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
) -> None:
    """Read the mark in documents. Exits as grep does: 0 found, 1 not found, 2 error."""
    _, detector = prepare(
        keys,
        tokenizer,
        candidates,
        identity=identity,
        user=user,
        fpr=fpr,
        spans=spans,
        algorithm=algorithm,
        proxy=proxy,
    )
    if html:
        check_replaceable(html)
    entries, found, failed = [], False, False
    with progress("Reading") as update:
        for count, document in enumerate(documents(paths, field, encoding, [html] if html else []), 1):
            entry = DocumentResult.of(detector, document.read())
            entries += [entry] if html else []
            failed |= entry.found is None
            # Asked about one identity, a mark of uncertain owner does not count.
            found |= bool(entry.found and (entry.found.identities or not detector.tests_one))
            if entry.error:
                note(one_line(f"Error: {entry.source}: {entry.error}"))
            if json:
                say_json(entry.to_dict())
            else:
                _explain(entry)
            update(None, f"Read {count:,} documents")
    if html:
        write_report(html, entries, fpr)
    raise Exit(2 if failed else 0 if found else 1)


def prepare(
    keys: list[Path], tokenizer: str | None, candidates: Path | None, **options: Any
) -> tuple[DetectorSpec, Detector]:
    """The detector that the command line asks for, and its description for worker processes."""
    marks = [Watermark.load(path, tokenizer) for path in keys]
    if candidates:
        options["candidates"] = read_candidates(candidates, min(wm.key.layout.bits for wm in marks))
    spec = DetectorSpec.of([wm.fingerprint for wm in marks], options)
    detector = spec.build()
    if collisions := detector.collisions:
        note(f"Warning: {len(collisions):,} groups of candidates collide: they share an identity. More --bits help.")
        for names in collisions[:_COLLISIONS_SHOWN]:
            note(one_line(f"  {' = '.join(names)}"))
    return spec, detector


def _explain(entry: DocumentResult) -> None:
    if entry.found is None:
        return
    say(one_line(f"{entry.source}: {entry.summary}"))
    for span in entry.found.spans:
        if span.end - span.start < 0.9 * len(entry.text.strip()):
            say(one_line(f"  characters {span.start} to {span.end}: {describe(span)} (p = {span.p_value:.2g})"))
