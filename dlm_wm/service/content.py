"""From a request's body to the text or the file in it. Nothing here touches the disk."""

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from python_multipart.multipart import Field, File, FormParser, parse_options_header

from dlm_wm.detect.text.predictions import Hints
from dlm_wm.errors import WatermarkError
from dlm_wm.files.documents import read_upload
from dlm_wm.files.extracts import Extract
from dlm_wm.files.garbling import with_garbling
from dlm_wm.scanning.hints import parse_hints
from dlm_wm.service.limits import Refusal

JSON, FORM = "application/json", "multipart/form-data"
USAGE = f'Send {{"text": "..."}} as {JSON}, or one file as {FORM}.'
_OPTIONS = ("field", "encoding")
_HINTS = Hints._fields  # the operator's
_NO_HINTS = Hints()
_MAX_LABEL = 255  # characters in a name or an option, which the result repeats


@dataclass(frozen=True)
class PastedText:
    """A request's content, when it came as JSON."""

    text: str
    hints: Hints = _NO_HINTS

    def describe(self) -> dict[str, Any]:
        return {"kind": "text", "sha256": text_hash(self.text)}

    def extracts(self) -> Iterator[Extract]:
        yield with_garbling(Extract(self.text, source="text"))


@dataclass(frozen=True)
class Upload:
    """A request's content, when it came as a file in a form."""

    data: bytes
    name: str
    field: str | None = None
    encoding: str | None = None
    hints: Hints = _NO_HINTS

    def describe(self) -> dict[str, Any]:
        """The name and the options decide which text is read, so they are signed with the hash."""
        how = {"name": self.name, "field": self.field, "encoding": self.encoding}
        return {"kind": "file", "sha256": hashlib.sha256(self.data).hexdigest()} | how

    def extracts(self) -> Iterator[Extract]:
        try:
            return read_upload(self.data, self.name, self.field, self.encoding)
        except WatermarkError as error:
            raise Refusal(422, str(error)) from None


def text_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


def media_type(header: str) -> str:
    kind = header.partition(";")[0].strip().lower()
    if kind not in (JSON, FORM):
        raise Refusal(415, f"The Content-Type is missing, or not one that is read here. {USAGE}")
    return kind


def parse(content_type: str, body: bytes) -> PastedText | Upload:
    if media_type(content_type) == JSON:
        return _text(body)
    return _upload(body, parse_options_header(content_type)[1].get(b"boundary"))


def _text(body: bytes) -> PastedText:
    try:
        fields = json.loads(body, object_pairs_hook=_once_each)
    except json.JSONDecodeError as error:
        raise Refusal(400, f"The body is not JSON, at line {error.lineno}, column {error.colno}. {USAGE}") from None
    except (ValueError, RecursionError):
        raise Refusal(400, f"The body is not JSON in UTF-8. {USAGE}") from None
    match fields:
        case {"text": str(text), **others} if others.keys() <= set(_HINTS):
            return PastedText(text, _hints(others))
    raise _wrong_fields()


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A plain dict would drop the first of two texts."""
    if len(fields := dict(pairs)) < len(pairs):
        raise _wrong_fields()
    return fields


def _wrong_fields() -> Refusal:
    rule = 'The JSON must have one field, "text", which holds a string. The operator may add prompt and temperature.'
    return Refusal(422, f"{rule} {USAGE}")


def _hints(fields: dict[Any, Any]) -> Hints:
    try:
        return parse_hints(*map(fields.get, _HINTS))
    except WatermarkError:  # its message would repeat the content
        message = "A prompt must be text or a list of chat messages, and a temperature a number from 0 to 10."
        raise Refusal(422, message) from None


def _upload(body: bytes, boundary: bytes | None) -> Upload:
    files: list[File] = []
    fields: list[Field] = []
    ended = []
    try:
        in_memory = {"MAX_MEMORY_FILE_SIZE": math.inf}
        parser = FormParser(FORM, fields.append, files.append, lambda: ended.append(True), boundary, config=in_memory)
        parser.write(body)
        parser.finalize()
    except ValueError:
        ended.clear()
    if not ended:
        raise Refusal(400, f"The form is damaged or cut short. {USAGE}")
    given = {_label(each.field_name): each.value or b"" for each in fields}
    if len(files) != 1 or len(given) < len(fields) or not given.keys() <= {*_OPTIONS, *_HINTS}:
        allowed = f"{' and '.join(_OPTIONS)}, or the operator's {' and '.join(_HINTS)}"
        raise Refusal(422, f"The form must hold one file, and no other fields than {allowed}. {USAGE}")
    field, encoding = (_label(given.get(name)) or None for name in _OPTIONS)
    hints = _hints({name: value.decode(errors="replace") for name, value in given.items()})
    file = files[0].file_object
    file.seek(0)
    return Upload(file.read(), _label(files[0].file_name) or "upload", field, encoding, hints)


def _label(raw: bytes | None) -> str:
    label = (raw or b"").decode(errors="replace")
    if len(label) > _MAX_LABEL:
        raise Refusal(422, f"The file's name, or a field of the form, is over {_MAX_LABEL} characters. Shorten it.")
    return label
