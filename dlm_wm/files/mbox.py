"""Finding the messages in a mail file: one in an .eml, many in an mbox."""

import io
import re
from collections.abc import Iterator
from itertools import chain, pairwise

from dlm_wm.errors import WatermarkError
from dlm_wm.files import limits
from dlm_wm.files.encodings import unicode_encoding

_HEADER = re.compile(rb"[!-9;-~]{1,80}:")
_HEADERS = re.compile(rb"(?:From .*\n)?(?:[!-9;-~]+:.*\n(?:[ \t].*\n)*+)++")
_MACHINE_MADE = re.compile(rb"^(MIME-Version|Content-T[\w-]+|Received|Message-ID|Return-Path):", re.I | re.M)
_POSTMARK = re.compile(rb"From \S+ .*\d:\d\d")  # the line that opens each message of an mbox
_PADDING = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:\d+ *\r?\n)?")  # Apple Mail puts the message's length first


def is_mail(head: bytes, suffix: str) -> bool:
    """Headers that a person could have typed above a letter do not make it mail."""
    if suffix in (".eml", ".emlx", ".mbox", ".mbx", ".mht", ".mhtml"):
        return True
    head = _plain(head)
    headers = _HEADERS.match(head)
    return bool(headers and (_POSTMARK.match(head) or _MACHINE_MADE.search(headers[0])))


def _plain(data: bytes) -> bytes:
    """Undo what an editor may add on saving: UTF-16, a byte-order mark, CR line ends, leading blank lines."""
    if wide := unicode_encoding(data[:4096]):
        data = data if wide == "utf-8-sig" else data.decode(wide, "replace").encode()
    if b"\n" not in data[:4096]:
        data = data.replace(b"\r", b"\n")
    return _PADDING.sub(b"", data, count=1)


def messages(file: io.BufferedReader, head: bytes) -> Iterator[tuple[int, bytes | WatermarkError]]:
    """An mbox's messages are streamed, and numbered from 1. A single message has the number 0."""
    if not head.startswith(b"From ") or b"\n" not in head:
        data = _plain(limits.read_whole(file))
        if not data.startswith(b"From "):
            yield 0, data
            return
        file = io.BufferedReader(io.BytesIO(data))
    number, message, after_blank = 1, bytearray(), False
    lines = iter(lambda: file.readline(1 << 20), b"")
    for line, following in pairwise(chain(lines, [b""])):
        opens_message = line.startswith(b"From ") and (after_blank or _POSTMARK.match(line))
        if message and opens_message and _HEADER.match(following):
            yield number, _within_limit(message)
            number, message = number + 1, bytearray()
        if len(message) <= limits.MAX_BYTES:
            message += line[1:] if line[:1] == b">" and line.lstrip(b">").startswith(b"From ") else line
        after_blank = not line.strip()
    yield number, _within_limit(message)


def _within_limit(message: bytearray) -> bytes | WatermarkError:
    if len(message) > limits.MAX_BYTES:
        return WatermarkError(f"It is over the limit of {limits.MAX_BYTES:,} bytes. Save its attachments apart.")
    return bytes(message)
