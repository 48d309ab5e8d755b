"""From bytes to text, in the encodings that people save."""

import codecs
import re

from dlm_wm.errors import WatermarkError

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1251", "cp1250", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"]
_CODE_PAGES += ["gb18030", "cp932", "cp949", "cp950"]
_NOT_TEXT = re.compile("[\x00-\x06\x0e-\x19\x1c-\x1f]")
SAMPLE = 1 << 18


def check_encoding(encoding: str | None) -> None:
    try:
        b" ".decode(encoding or "ascii", "replace")
    except (LookupError, ValueError):
        raise WatermarkError(f"Unknown encoding {encoding!r}. Try a name such as utf-8 or cp1252.") from None


def unicode_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark announces, or UTF-16 where its zero bytes give it away."""
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    even, odd = head[:SAMPLE:2].count(0), head[1:SAMPLE:2].count(0)
    if marked or max(even, odd) <= 8 * min(even, odd) + min(len(head), SAMPLE) // 50:
        return marked
    return "utf-16-le" if odd > even else "utf-16-be"


def guess_encoding(data: bytes, declared: str | None = None) -> str:
    if encoding := unicode_encoding(data):
        return encoding
    text = data.decode(errors="replace")
    broken = text.count("\ufffd") - data.count("\ufffd".encode())
    sound = len(text) - len(text.encode("ascii", "ignore")) - broken
    if not broken or sound > 2 * broken:  # UTF-8, perhaps cut or damaged in places
        return "utf-8"
    if declared and not declared.startswith("utf"):
        return declared

    from charset_normalizer import from_bytes

    # Only the words with unusual bytes say anything about the code page.
    words = re.findall(rb"\S*", data[max(0, text.index("\ufffd") - 100) :][:SAMPLE])
    unusual = [word for word in words if not word.isascii()]
    matches = from_bytes(b" ".join(filter(None, words)), cp_isolation=_CODE_PAGES)
    best = matches.best()
    western = next((match for match in matches if "cp1252" in match.could_be_from_charset), None)
    few = sum(byte > 127 for word in unusual for byte in word) < 0.04 * sum(map(len, words)) + 2
    if best is None or (few and not _letters_in_words(unusual)) or (western and few and western.chaos <= best.chaos):
        return "cp1252"
    return best.encoding


def _letters_in_words(words: list[bytes]) -> bool:
    """Whether cp1252 would put signs such as ³ or ¹ inside words, where another code page has letters."""
    return any(re.search(rb"[a-z][\xa1-\xac\xb1-\xb3\xb9\xba\xbc-\xbf][a-z]", word) for word in words)


def decode(data: bytes, encoding: str | None = None, declared: str | None = None) -> str:
    """Text with no byte-order mark, and one kind of line ending."""
    text = data.decode(encoding or guess_encoding(data, declared), "replace").removeprefix("\ufeff")
    head = text[:4096]
    if len(_NOT_TEXT.findall(head)) > 2 + len(head) // 50:
        raise WatermarkError("It is not text, or not a format known here. Save it as text, HTML, DOCX or PDF.")
    return plain_lines(text)


def plain_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
