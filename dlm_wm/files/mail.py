"""The parts of one mail message, with their transfer encodings undone."""

import binascii
import email
import email.errors
import email.header
import email.policy
import mimetypes
import re
from collections.abc import Iterator
from email.message import Message
from typing import NamedTuple

from dlm_wm.errors import WatermarkError, check_size
from dlm_wm.files import limits
from dlm_wm.files.encodings import charset_codec, decode, guess_encoding, unicode_encoding
from dlm_wm.files.extracts import is_prose

_SUFFIXES = {"text/plain": ".txt", "text/html": ".html", "text/csv": ".csv", "application/json": ".json"}
_SIGNATURE = re.compile(r"application/(x-)?(pkcs7|pgp)-signature")
_PLAIN_ENCODINGS = ("", "7bit", "8bit", "binary")
_DECODED_ENCODINGS = ("quoted-printable", "x-uuencode", "uuencode", "uue", "x-uue")


class Part(NamedTuple):
    """A message's body or attachment, or the reason why it cannot be read."""

    name: str
    content: bytes | WatermarkError
    encoding: str | None = None
    depth: int = 0  # how many forwarded messages enclose it
    unread: tuple[str, ...] = ()
    is_body: bool = False


class _Policy(email.policy.Compat32):
    """Refuses very long MIME headers, since the parser takes quadratic time over their parameters."""

    def header_source_parse(self, lines: list[str]) -> tuple[str, str]:
        name, value = super().header_source_parse(lines)
        if name.lower() in ("content-type", "content-disposition"):
            check_size(len(value), f"Its {name} header", 10_000, "characters")
        return name, value


def _parse(data: bytes) -> Message:
    check_size(data.count(b"\n--"), "It", limits.MAX_MAIL_PARTS, "MIME boundaries")
    return email.message_from_bytes(data, policy=_Policy())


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
                raise WatermarkError("It is encrypted, or sealed by S/MIME. Save its text from a mail program.")
            if part.is_multipart():
                yield from (each._replace(name=f"{name}!{each.name}") for each in _parts(_forwarded(part), depth + 1))
            elif not _SIGNATURE.fullmatch(kind):
                is_body = not filename and kind.startswith("text/")
                yield _decoded(part, name, stray)._replace(depth=depth, is_body=is_body)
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
