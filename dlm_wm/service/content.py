"""From a request's body to the text or the file in it. Nothing here touches the disk."""

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from python_multipart.multipart import Field, File, FormParser, parse_options_header

from dlm_wm.errors import WatermarkError
from dlm_wm.files.documents import read_upload
from dlm_wm.files.extracts import Extract
from dlm_wm.service.limits import Refusal

JSON, FORM = "application/json", "multipart/form-data"
USAGE = f'Send {{"text": "..."}} as {JSON}, or one file as {FORM}.'
_OPTIONS = ("field", "encoding")
_MAX_LABEL = 255  # characters in a name or an option, which the result repeats


@dataclass(frozen=True)
class PastedText:
    """A request's content, when it came as JSON."""

    text: str

    def describe(self) -> dict[str, Any]:
        return {"kind": "text", "sha256": text_hash(self.text)}

    def extracts(self) -> Iterator[Extract]:
        yield Extract(self.text, source="text")


@dataclass(frozen=True)
class Upload:
    """A request's content, when it came as a file in a form."""

    data: bytes
    name: str
    field: str | None = None
    encoding: str | None = None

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
        fields = json.loads(body, object_pairs_hook=tuple)  # a dict would drop the first of two texts
    except json.JSONDecodeError as error:
        raise Refusal(400, f"The body is not JSON, at line {error.lineno}, column {error.colno}. {USAGE}") from None
    except (ValueError, RecursionError):
        raise Refusal(400, f"The body is not JSON in UTF-8. {USAGE}") from None
    match fields:
        case tuple([("text", str(text))]):
            return PastedText(text)
    raise Refusal(422, f'The JSON must have one field, "text", which holds a string. {USAGE}')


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
    options = {_label(each.field_name): _label(each.value) or None for each in fields}
    if len(files) != 1 or len(options) < len(fields) or not options.keys() <= set(_OPTIONS):
        raise Refusal(422, f"The form must hold one file, and no other fields than {' and '.join(_OPTIONS)}. {USAGE}")
    file = files[0].file_object
    file.seek(0)
    return Upload(file.read(), _label(files[0].file_name) or "upload", **options)


def _label(raw: bytes | None) -> str:
    label = (raw or b"").decode(errors="replace")
    if len(label) > _MAX_LABEL:
        raise Refusal(422, f"The file's name, or a field of the form, is over {_MAX_LABEL} characters. Shorten it.")
    return label
