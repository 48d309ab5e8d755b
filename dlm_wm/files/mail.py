"""Mail: the messages of an mbox, and each part of a message with its transfer encoding undone."""

import binascii
import email
import email.errors
import email.header
import email.policy
import io
import mimetypes
import re
from collections.abc import Iterator
from email.message import Message
from itertools import chain, pairwise
from typing import NamedTuple

from dlm_wm.errors import WatermarkError, check_size
from dlm_wm.files import limits
from dlm_wm.files.encodings import charset_codec, decode, guess_encoding, unicode_encoding
from dlm_wm.files.extracts import is_prose

_HEADER = re.compile(rb"[!-9;-~]{1,80}:")
_HEADERS = re.compile(rb"(?:From .*\n)?(?:[!-9;-~]+:.*\n(?:[ \t].*\n)*+)++")
_MACHINE_MADE = re.compile(rb"^(MIME-Version|Content-T[\w-]+|Received|Message-ID|Return-Path):", re.I | re.M)
_POSTMARK = re.compile(rb"From \S+ .*\d:\d\d")
_PADDING = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?:\d+ *\r?\n)?")  # the number is Apple Mail's
_SUFFIXES = {"text/plain": ".txt", "text/html": ".html", "text/csv": ".csv", "application/json": ".json"}
_SIGNATURE = re.compile(r"application/(x-)?(pkcs7|pgp)-signature")
_PLAIN_ENCODINGS = ("", "7bit", "8bit", "binary")
_DECODED_ENCODINGS = ("quoted-printable", "x-uuencode", "uuencode", "uue", "x-uue")


class Part(NamedTuple):
    name: str
    content: bytes | WatermarkError
    encoding: str | None = None
    depth: int = 0  # in forwarded messages
    unread: tuple[str, ...] = ()
    is_body: bool = False


class _Policy(email.policy.Compat32):
    def header_source_parse(self, lines: list[str]) -> tuple[str, str]:
        """The parser takes quadratic time over a header's parameters."""
        name, value = super().header_source_parse(lines)
        if name.lower() in ("content-type", "content-disposition"):
            check_size(len(value), f"Its {name} header", 10_000, "characters")
        return name, value


def _parse(data: bytes) -> Message:
    check_size(data.count(b"\n--"), "It", limits.MAX_MAIL_PARTS, "MIME boundaries")
    return email.message_from_bytes(data, policy=_Policy())


def is_mail(head: bytes, suffix: str) -> bool:
    """Headers that a person could have typed above a letter do not make it mail."""
    if suffix in (".eml", ".emlx", ".mbox", ".mbx", ".mht", ".mhtml"):
        return True
    head = _plain(head)
    headers = _HEADERS.match(head)
    return bool(headers and (_POSTMARK.match(head) or _MACHINE_MADE.search(headers[0])))


def _plain(data: bytes) -> bytes:
    """As it was before an editor saved it."""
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
        if (
            message
            and line.startswith(b"From ")
            and _HEADER.match(following)
            and (after_blank or _POSTMARK.match(line))
        ):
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


def parts(data: bytes, depth: int) -> list[Part]:
    """Both a message's plain and HTML versions are parts: they need not say the same."""
    try:
        return list(_parts(_parse(data), depth))
    except RecursionError:
        raise WatermarkError("Its parts are nested over the limit of the mail parser. Save them apart.") from None


def _parts(message: Message, depth: int) -> Iterator[Part]:
    limits.check_depth(depth)
    stray = [_header_text(value) for name, value in message.items() if name.lower() == "subject"]
    for number, part in enumerate(_leaves(message, stray), 1):
        kind, filename = part.get_content_type(), _header_text(part.get_filename(""))
        suffix = ".eml" if part.is_multipart() else _SUFFIXES.get(kind) or mimetypes.guess_extension(kind) or ""
        name = f"part{number}/{filename}" if filename else f"part{number}{suffix}"
        try:
            if kind == "multipart/encrypted" or kind.endswith("pkcs7-mime"):
                raise WatermarkError(
                    "It is encrypted, or sealed by S/MIME. Open it in a mail program, and save its text."
                )
            if part.is_multipart():
                yield from (each._replace(name=f"{name}!{each.name}") for each in _parts(_forwarded(part), depth + 1))
            elif not _SIGNATURE.fullmatch(kind):
                yield _decoded(part, name, stray)._replace(
                    depth=depth, is_body=not filename and kind.startswith("text/")
                )
        except WatermarkError as error:
            yield Part(name, error)
    if prose := "\n\n".join(filter(is_prose, stray)):
        yield Part("outside-the-parts.txt", prose.encode(errors="surrogateescape"), depth=depth)
    if any(isinstance(each, email.errors.CloseBoundaryNotFoundDefect) for each in message.defects):
        yield Part("end", WatermarkError("The message is cut off here, and later parts may be missing. Save it again."))


def _leaves(part: Message, stray: list[str]) -> Iterator[Message]:
    kind = part.get_content_type()
    if kind == "multipart/encrypted" or not part.is_multipart():
        yield part
    elif kind.startswith("multipart/"):
        stray += [part.preamble or "", part.epilogue or ""]
        for inner in part.get_payload():
            yield from _leaves(inner, stray)  # type: ignore[arg-type]
    elif kind != "message/delivery-status":
        yield part


def _transfer_encoding(part: Message) -> str:
    return re.sub(r"[(;].*|[\s\"]", "", str(part.get("Content-Transfer-Encoding", "")).lower())


def _forwarded(part: Message) -> Message:
    """The standard forbids encoding an attached message, so the parser does not expect it. Programs do it anyway."""
    inner, how = part.get_payload(0), _transfer_encoding(part)
    assert isinstance(inner, Message)
    if how in _PLAIN_ENCODINGS:
        return inner
    data = inner.as_bytes(policy=inner.policy.clone(max_line_length=None))
    return _parse(_base64(data, []) if how == "base64" else binascii.a2b_qp(data))


def _decoded(part: Message, name: str, stray: list[str]) -> Part:
    how = _transfer_encoding(part)
    if how not in ("base64", *_PLAIN_ENCODINGS, *_DECODED_ENCODINGS):
        raise WatermarkError(f"Its transfer encoding, {how[:40]!r}, is unknown. Save the part from a mail program.")
    del part["Content-Transfer-Encoding"]
    part["Content-Transfer-Encoding"] = how if how in _DECODED_ENCODINGS else "8bit"
    data = part.get_payload(decode=True)
    assert isinstance(data, bytes)
    data = _base64(data, stray) if how == "base64" else data
    if part.get_content_maintype() != "text" or not (label := part.get_content_charset("")):
        encoding, unread = None, tuple[str, ...]()
    else:
        codec = charset_codec(label)
        wide = codec if codec and codec.startswith(("utf-16", "utf-32")) else None
        encoding = unicode_encoding(data) or wide or guess_encoding(data, codec)
        guessed = not codec and not encoding.startswith("utf") and "ascii" not in label
        unread = (f"letters in the unknown charset {label[:40]!r}, which were guessed",) * guessed
    if str(part.get_param("format", "")).lower() == "flowed":
        joint = "" if str(part.get_param("delsp", "")).lower() == "yes" else " "
        data, encoding = _unflowed(decode(data, encoding), joint).encode(errors="replace"), "utf-8"
    return Part(name, data, encoding, unread=unread)


def _base64(data: bytes, stray: list[str]) -> bytes:
    """Unlike the standard decoder, this goes on after padding, and sets aside lines of words: a list's footer, say."""
    lines = [line.strip() for line in data.splitlines()]
    stray.append(b"\n".join(line for line in lines if b" " in line).decode(errors="surrogateescape"))
    runs = re.sub(rb"[^A-Za-z0-9+/=]", b"", b"".join(line for line in lines if b" " not in line)).split(b"=")
    return b"".join(binascii.a2b_base64(run[: len(run) - (len(run) % 4 == 1)] + b"==") for run in runs if run)


def _unflowed(text: str, joint: str) -> str:
    """RFC 3676: a line that ends in a space goes on in the next, if that is quoted as deeply."""
    pieces, open_depth = [], None
    for line in text.split("\n"):
        depth = len(line) - len(line.lstrip(">"))
        line = line[depth:].removeprefix(" ")
        pieces.append(joint if depth == open_depth else "\n" + ">" * depth + " " * bool(depth))
        open_depth = depth if line.endswith(" ") and line != "-- " else None
        pieces.append(line if open_depth is None else line[:-1])
    return "".join(pieces)[1:]


def _header_text(value: str | email.header.Header) -> str:
    try:
        chunks = email.header.decode_header(value)
    except email.errors.HeaderParseError:
        return str(value)
    texts = (
        chunk if isinstance(chunk, str) else chunk.decode(guess_encoding(chunk, charset_codec(label or "")), "replace")
        for chunk, label in chunks
    )
    return " ".join("".join(texts).split())
