"""From the options of detect, scan and serve to a detector."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from dlm_wm.cli.terminal import note
from dlm_wm.detect.detector import Detector
from dlm_wm.errors import WatermarkError
from dlm_wm.files.candidates import read_candidates
from dlm_wm.files.documents import Document
from dlm_wm.files.pages import one_line
from dlm_wm.proxy import LENGTH, is_url, loads_a_model
from dlm_wm.scanning.hints import HintColumns
from dlm_wm.scanning.spec import DetectorSpec
from dlm_wm.watermark import Watermark

_COLLISIONS_SHOWN = 10
_NO_COLUMNS = HintColumns()


class ProxyOptions(NamedTuple):
    """The options that concern the proxy."""

    name: str | None
    prompt: str | None
    temperature: float | None
    timeout: float | None
    device: str | None
    trust_remote_code: bool

    def check(self, columns: HintColumns) -> None:
        """An option that would do nothing is an error: the user believes that it is in effect."""
        if self.has_hints(columns) and self.name in (None, LENGTH):
            raise WatermarkError("A prompt or a temperature only helps a language model. Add --proxy auto, or a model.")
        if self.timeout is not None and not is_url(self.name):
            raise WatermarkError("--proxy-timeout is for a server. Give --proxy its URL, or leave that out.")
        if (self.device is not None or self.trust_remote_code) and not loads_a_model(self.name):
            raise WatermarkError("--device and --trust-remote-code are for a model that --proxy names. Leave them out.")

    def has_hints(self, columns: HintColumns) -> bool:
        return any(each is not None for each in (self.prompt, self.temperature, *columns))


def describe_detector(
    keys: list[Path],
    tokenizer: str | None,
    candidates: Path | None,
    options: dict[str, Any],
    proxy: ProxyOptions,
    columns: HintColumns = _NO_COLUMNS,
) -> DetectorSpec:
    """Reads the keys and the candidates. `options` are the detector's others."""
    proxy.check(columns)
    fingerprints = [Watermark.load(path, tokenizer).fingerprint for path in keys]
    if proxy.has_hints(columns) and not any(each.key.format.graded for each in fingerprints):
        note("Warning: keys of formats 1 and 2 make no use of a prompt or a temperature.")
    options = options | {"proxy": proxy.name, "prompt": proxy.prompt, "temperature": proxy.temperature}
    if candidates:
        options["candidates"] = read_candidates(candidates, min(each.layout.bits for each in fingerprints))
    settings = {"timeout": proxy.timeout, "device": proxy.device, "trust_remote_code": proxy.trust_remote_code}
    return DetectorSpec.of(fingerprints, options, proxy_settings=settings, columns=columns)


def build(spec: DetectorSpec) -> Detector:
    """The detector, after a warning about any candidates that it cannot tell apart."""
    detector = spec.build()
    if collisions := detector.collisions:
        note(f"Warning: {len(collisions):,} groups of candidates collide: they share an identity. More --bits help.")
        for names in collisions[:_COLLISIONS_SHOWN]:
            note(one_line(f"  {' = '.join(names)}"))
    return detector


def check_for_workers(spec: DetectorSpec) -> None:
    """Raises what a worker would, before any is started. A model is left to them: it may fit in memory only once."""
    weightless = {"proxy": LENGTH} if loads_a_model(spec.options["proxy"]) else {}
    build(replace(spec, options=spec.options | weightless))


def noting_absent(columns: HintColumns, documents: Iterator[Document]) -> Iterator[Document]:
    """The documents, and at their end a warning for each column that none had. One row may well lack it."""
    absent = set(columns.names)
    for document in documents:
        absent -= document.columns.keys()
        yield document
    for name in sorted(absent):
        note(one_line(f"Warning: no document has a column {name!r}, so it was not used. Check the name."))


def note_how_read(identity: str | None) -> None:
    """Results show identities in hexadecimal, and one that is copied without its 0x may be all digits."""
    digits = (identity or "").strip()
    if digits.isascii() and digits.isdigit() and int(digits) != int(digits, 16):
        note(
            f"Note: --identity {digits} was read as a decimal number, which is {int(digits):#x}. If it was copied from "
            f"0x{digits}, give that."
        )
