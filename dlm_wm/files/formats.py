"""The text of one document: plain, HTML, DOCX or PDF."""

import codecs
import importlib
import io
import logging
import re
import zipfile
from types import ModuleType

from dlm_wm.errors import WatermarkError, check_size, first_line
from dlm_wm.files.encodings import decode, plain_lines

MAX_BYTES = 100_000_000  # of a file, and of what a DOCX or PDF unpacks to
_HTML_START = re.compile(r"\s*(<\?xml[^>]*>\s*)?<(!doctype html|html)", re.IGNORECASE)
_HTML_CHARSET = re.compile(rb"<meta[^>]{0,200}charset=[\"']?([\w-]+)", re.IGNORECASE)
_HTML_HIDDEN = {"script", "style", "template", "title"}
_HTML_BLOCKS = re.compile(
    "address|article|aside|blockquote|caption|d[dlt]|details|div|fig.*|footer|form|h[1-6r]|header|li|main|nav|ol|option"
    "|p|pre|section|summary|t[dhr]|table|textarea|ul"
)
_DOCX_PARTS = re.compile(r"word/(document\d*|footnotes|endnotes)\.xml")
_DOCX_SIGNS = {"p": "\n", "br": "\n", "cr": "\n", "tab": "\t", "noBreakHyphen": "-"}


def extra(module: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise WatermarkError(f"This needs the {name} extra. In the dlm-wm folder: pip install '.[{name}]'") from None


def extract(data: bytes, suffix: str, encoding: str | None = None) -> str:
    """The content says which format it is; the file name's suffix is the fallback."""
    if data.startswith(b"%PDF-") or (suffix == ".pdf" and not data.startswith(b"PK")):
        kind, reader = "PDF", _pdf
    elif data.startswith(b"PK\x03\x04") or suffix == ".docx":
        kind, reader = "DOCX", _docx
    else:
        named_html = suffix in (".html", ".htm", ".xhtml")
        text = decode(data, encoding, _declared(data) if named_html else None)
        return _html(text) if named_html or _HTML_START.match(text[:1000]) else text
    try:
        return plain_lines(reader(data))
    except WatermarkError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in its reader
        raise WatermarkError(f"It is not a readable {kind} file: {first_line(error)}. Save it again.") from None


def _declared(data: bytes) -> str | None:
    stated = _HTML_CHARSET.search(data[:4096])
    try:
        name = codecs.lookup(stated[1].decode()).name if stated else "ascii"
        b" ".decode(name)
    except (LookupError, ValueError):
        return None
    return {"ascii": None, "iso8859-1": "cp1252"}.get(name, name)  # as browsers do


class _VisibleText:
    """A target for lxml's parser. It builds no tree, so no depth of nesting is too great."""

    def __init__(self) -> None:
        self._parts: list[str] = []
        self._hidden = self._verbatim = 0

    def start(self, tag: str, attributes: object) -> None:
        self._enter(tag, 1)

    def end(self, tag: str) -> None:
        self._enter(tag, -1)

    def _enter(self, tag: str, step: int) -> None:
        self._hidden += step * (tag in _HTML_HIDDEN)
        self._verbatim += step * (tag in ("pre", "textarea"))
        if _HTML_BLOCKS.fullmatch(tag) or (tag == "br" and step > 0):
            self._parts.append("\n")

    def data(self, text: str) -> None:
        if not self._hidden:
            self._parts.append(text if self._verbatim else re.sub("[ \t\n\f]+", " ", text))

    def close(self) -> str:
        return re.sub(r"\n(?: ?\n){2,} ?", "\n\n", "".join(self._parts)).strip()


def _html(text: str) -> str:
    from lxml import etree

    parser = etree.HTMLParser(target=_VisibleText(), encoding="utf-8", huge_tree=True)
    parser.feed(text.encode(errors="replace") or b" ")
    return parser.close()


def _docx(data: bytes) -> str:
    from lxml import etree

    archive, parts = zipfile.ZipFile(io.BytesIO(data)), []
    members = [member for member in archive.infolist() if _DOCX_PARTS.fullmatch(member.filename)]
    if not members:
        raise WatermarkError("It is a zip archive, but no Word document. Unpack it, or save it as DOCX or text.")
    check_size(sum(member.file_size for member in members), "Unpacked, it", MAX_BYTES, "bytes")
    for member in sorted(members, key=lambda member: member.filename):
        with archive.open(member) as file:
            root = etree.parse(file, etree.XMLParser(resolve_entities=False, huge_tree=True)).getroot()
        # Text boxes are stored twice, and tab stops, deletions and the old place of moved text are not text.
        etree.strip_elements(root, "{*}Fallback", "{*}tabs", "{*}del", "{*}moveFrom")
        for _, element in etree.iterwalk(root, tag=[f"{{*}}{name}" for name in ("t", *_DOCX_SIGNS)]):
            parts.append(_DOCX_SIGNS.get(element.tag.rpartition("}")[2], element.text or ""))
    return "".join(parts).rstrip("\n")


def _pdf(data: bytes) -> str:
    pypdf = extra("pypdf", "pdf")
    logging.getLogger("pypdf").setLevel(logging.CRITICAL)  # it would print pieces of the file
    pages, size = pypdf.PdfReader(io.BytesIO(data)).pages, 0
    try:
        for page in pages:
            contents = page.get_contents()
            size += 0 if contents is None else len(contents.get_data())
            check_size(size, "Unpacked, it", MAX_BYTES, "bytes")
        text = "\n".join(page.extract_text() for page in pages)
    except pypdf.errors.LimitReachedError:
        raise WatermarkError("Unpacked, one of its pages is over the size limit. Export it as text.") from None
    if not text.strip():
        raise WatermarkError("It holds no text, perhaps only scanned pictures. Run OCR on it first.")
    return text
