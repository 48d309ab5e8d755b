"""The text of a PDF, including its comments, form fields and attachments."""

import io
import logging
import re
import threading
import unicodedata
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from dlm_wm.errors import WatermarkError, install_command
from dlm_wm.files.encodings import plain_lines
from dlm_wm.files.extracts import Extract, counted, only_pictures, some
from dlm_wm.files.extras import extra
from dlm_wm.files.garbling import GLYPHS, verdict, visible_length
from dlm_wm.files.limits import Budget, check_unpacked
from dlm_wm.files.office import Embed

_BROKEN_WORD = re.compile(r"(?<![^\W\d_])([^\W\d_]++)( ?[-\u2010\xad]) *\n *([^\W\d_]++)([^\s-]*+(?:-\S++)?) ?\n?")
_COMPOUND = re.compile(r"(?<!\w)(?=(\w++-\w+))")
_LIGATURES = {code: unicodedata.normalize("NFKC", chr(code)) for code in range(0xFB00, 0xFB07)}
_NO_LETTER = re.compile(r"[\x00-\x08\x0e-\x1f\x7f-\x9f\ue000-\uf8ff\ufffd]|/[A-Za-z]{0,5}\d+")  # a glyph's code or name


class _Damage(logging.Handler):
    """Notices when pypdf skips a stream that it cannot decode, which it reports only in its log."""

    def __init__(self) -> None:
        super().__init__()
        self.seen, self._thread = False, threading.get_ident()

    def emit(self, record: logging.LogRecord) -> None:
        lost = re.search("while decompressing|Impossible to decode", str(record.msg))
        self.seen |= bool(lost) and record.thread == self._thread


def read_pdf(data: bytes, budget: Budget, embed: Embed) -> Extract:
    pypdf = extra("pypdf", "pdf")
    log, damage = logging.getLogger("pypdf"), _Damage()
    log.propagate = False  # it would print pieces of the file
    log.setLevel(logging.WARNING)
    log.addHandler(damage)
    try:
        reader = pypdf.PdfReader(io.BytesIO(data))
        if reader.is_encrypted and not reader.decrypt(""):  # many open without a password, and only forbid printing
            raise WatermarkError("It is encrypted. Open it with its password, and save a copy without one.")
        read = _read(reader, budget, embed, pypdf.errors.PdfReadError)
        return replace(read, unread=read.unread + ("data that would not decode",) * damage.seen)
    except pypdf.errors.LimitReachedError:
        raise WatermarkError("Unpacked, one of its pages is over the size limit. Export it as text.") from None
    except (pypdf.errors.DependencyError, NotImplementedError):
        if b"/Encrypt" not in data:
            raise
        raise WatermarkError(
            f"It is encrypted. If it opens without a password, {install_command('documents')}. Or save a plain copy."
        ) from None
    finally:
        log.removeHandler(damage)


def _read(reader: Any, budget: Budget, embed: Embed, broken: type[Exception]) -> Extract:
    size, pictures, seen = 0, 0, set[int]()
    for page in reader.pages:
        contents = page.get_contents()
        streams = [] if contents is None else [contents]
        for stream in streams + [each for each in _drawn(page, seen) if each.get("/Subtype") == "/Form"]:
            check_unpacked(size := size + len(stream.get_data()))
            budget.spend_on(stream.get_data())

    texts, notes, seen, glyphs = [], list[str](), set(), 0
    textless, garbled, damaged = list[int](), list[int](), list[int]()
    for number, page in enumerate(reader.pages, 1):
        try:
            text, unmapped = _page_text(page)
        except broken:
            damaged.append(number)
            continue
        texts.append(text)
        notes += _annotations(page, budget, embed)
        if not text.strip():
            textless.append(number)
            continue
        pictures += sum(each.get("/Subtype") == "/Image" for each in _drawn(page, seen))
        if 4 * sum(map(len, _NO_LETTER.findall(text))) > len(text):
            unmapped = visible_length(text)
        if unmapped:
            garbled.append(number)
            glyphs += unmapped
    attached = _attachments(reader, budget, embed)

    total = len(reader.pages)
    gaps = {"no text layer": textless, "a font that yields no letters": garbled, "damage": damaged}
    if len(textless) == total and not notes and not attached:
        raise WatermarkError(
            f"It holds no text, perhaps only scanned pictures: {total:,} of {total:,} pages have no text "
            "layer. Run OCR on it first."
        )
    unread = [f"{len(pages):,} of {total:,} pages with {gap} ({some(pages)})" for gap, pages in gaps.items() if pages]
    if (stated := _entry(_entry(reader.trailer["/Root"], "/Pages", {}), "/Count", 0)) > total:
        unread.append(f"{stated - total:,} of {stated:,} pages, which are missing")
    if "/XFA" in _entry(reader.trailer["/Root"], "/AcroForm", {}):
        unread.append("an XFA form")
    text = "\n".join([unhyphenated(plain_lines("\n".join(texts)).translate(_LIGATURES)), *dict.fromkeys(notes)])
    why_short = "Its pages may be scanned: run OCR on it first." if textless else only_pictures(pictures)
    unread += counted(pictures, "picture")
    return Extract(plain_lines(text), tuple(unread), why_short, garbled=verdict(glyphs, text, GLYPHS))


def _page_text(page: Any) -> tuple[str, int]:
    """The text, and how many of its characters are only the glyph numbers of a font that has no map to Unicode."""
    by_font: dict[int, list[str]] = {}

    def visit(text: str, _matrix: Any, _text_matrix: Any, font: Any, _size: Any) -> None:
        if font and not _maps_to_unicode(font):
            by_font.setdefault(id(font), []).extend(text.split())

    text = page.extract_text(visitor_text=visit)
    drawn = ["".join(words) for words in by_font.values()]
    # A few glyphs are bullets. Mostly lower-case letters mean that the font numbers its glyphs as Unicode does.
    lost = [each for each in drawn if len(set(each)) >= 8 and 2 * len(re.findall("[a-z]", each)) < len(each)]
    return text, sum(map(len, lost))


def _maps_to_unicode(font: Any) -> bool:
    if "/ToUnicode" in font or _entry(font, "/Encoding", "") not in ("/Identity-H", "/Identity-V"):
        return True
    # With a table from its codes to its glyphs, the codes are usually Unicode already.
    return any(_entry(each.get_object(), "/CIDToGIDMap", {}) for each in _entry(font, "/DescendantFonts", []))


def unhyphenated(text: str) -> str:
    """Join words split at a line's end. A hyphen stays if the rest of the text suggests a compound word."""
    unbroken = _BROKEN_WORD.sub(" ", text).lower()
    words, compounds = set(re.findall(r"\w+", unbroken)), set(_COMPOUND.findall(unbroken))

    def whole(match: re.Match[str]) -> str:
        head, hyphen, tail, rest = match.groups()
        first, second = head.lower(), tail.lower()
        own = f"{first}-{second}" in compounds or (tail[0].isupper() and not head.isupper())
        if hyphen.endswith("\xad") or (first + second in words and not own):
            return f"{head}{tail}{rest}\n"
        if hyphen.startswith(" "):  # a dash
            return match[0]
        own |= min(len(first), len(second)) > 3 and {first, second} <= words
        return f"{head}{'-' * own}{tail}{rest}\n"

    return _BROKEN_WORD.sub(whole, text)


def _entry(holder: Any, key: str, default: Any) -> Any:
    """A dictionary's value, if it is of the default's type."""
    value = holder[key] if isinstance(holder, dict) and key in holder else None
    return value if isinstance(value, type(default)) else default


def _drawn(holder: Any, seen: set[int]) -> Iterator[Any]:
    """The pictures and forms that a page can draw, each once."""
    for reference in _entry(_entry(holder, "/Resources", {}), "/XObject", {}).values():
        drawn = reference.get_object()
        if isinstance(drawn, dict) and id(drawn) not in seen:
            seen.add(id(drawn))
            yield drawn
            yield from _drawn(drawn, seen)


def _annotations(page: Any, budget: Budget, embed: Embed) -> Iterator[str]:
    for note in (each.get_object() for each in _entry(page, "/Annots", [])):
        texts = _entry(note, "/Contents", ""), _entry(note, "/V", ""), _entry(_entry(note, "/Parent", {}), "/V", "")
        yield from (text for text in texts if text.strip() and type(text).__name__ != "NameObject")
        _attach(_entry(note, "/FS", {}), budget, embed)


def _attachments(reader: Any, budget: Budget, embed: Embed) -> int:
    nodes, seen, count = [_entry(_entry(reader.trailer["/Root"], "/Names", {}), "/EmbeddedFiles", {})], set(), 0
    while nodes:
        if id(node := nodes.pop()) not in seen:
            seen.add(id(node))
            nodes += [kid.get_object() for kid in _entry(node, "/Kids", [])]
            count += sum(_attach(file.get_object(), budget, embed) for file in _entry(node, "/Names", [])[1::2])
    return count


def _attach(file: Any, budget: Budget, embed: Embed) -> bool:
    if stream := _entry(_entry(file, "/EF", {}), "/F", {}):
        budget.spend_on(stream.get_data())
        embed(_entry(file, "/UF", "") or _entry(file, "/F", "attachment"), stream.get_data())
    return bool(stream)
