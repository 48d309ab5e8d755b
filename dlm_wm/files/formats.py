"""Which reader a single document needs. The content says which format it is; the name's suffix is the fallback."""

import re
from dataclasses import replace

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.files.archives import ZIP
from dlm_wm.files.encodings import charset_codec, decode, doubt_about, guess_encoding
from dlm_wm.files.extracts import Extract
from dlm_wm.files.limits import Budget
from dlm_wm.files.markup import HTML_CHARSET, HTML_START, read_html
from dlm_wm.files.office import Embed, read_package
from dlm_wm.files.paragraphs import read_paragraphs
from dlm_wm.files.pdf import read_pdf
from dlm_wm.files.rtf import read_rtf

PICTURE = re.compile(
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*|RIFF....WEBP|BM....\x00{4}|....ftyp(hei|avif|mif1)", re.DOTALL
)
_PACKAGES = (".docx", ".pptx", ".xlsx", ".odt", ".odp", ".ods", ".epub")
_OFFICE_XML = re.compile(r"\s*<\?xml.*?<(office:document|w:wordDocument|w:document|pkg:package)\b", re.DOTALL)
_COMPOUND_FILE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_COMPOUND_STREAMS = {
    "EncryptedPackage": "It is an encrypted Office file. Open it with its password, and save a copy without one.",
    "__substg1.0_": "It is an Outlook message. Save it as .eml.",
    "": "It is in a binary Office format, such as .doc, .xls or .ppt. Save it as DOCX, XLSX or PPTX.",
}
_OTHER_ARCHIVES = (b"7z\xbc\xaf", b"Rar!\x1a", b"!BDN", b"\x04\x22\x4d\x18")
# Text in disguise: a mail pasted with its encoding, say.
_DISGUISES = {
    "a block of base64": re.compile(r"^(?:[> ]{0,8}[A-Za-z0-9+/]{60,100} ?\n){3}|^[A-Za-z0-9+/]{200}", re.MULTILINE),
    "a uuencoded file": re.compile(r"^begin [0-7]{3} .*\nM", re.MULTILINE),
    "words split by quoted-printable (if it is mail, name it .eml)": re.compile(r"=\n(?:.{60,76}=\n){2}"),
    "letters written as \\u escapes (if it is JSON, name it .json)": re.compile(r"\\u\w{4}(?: ?\\u\w{4}){20}"),
}


def extract(data: bytes, suffix: str, encoding: str | None, budget: Budget, embed: Embed) -> Extract:
    _refuse_known(data)
    kind = "text"
    try:
        if data.startswith(ZIP):
            kind = suffix[1:].upper() if suffix in _PACKAGES else "office"
            return read_package(data, budget, embed)
        if data[:100].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{\\rtf"):
            kind = "RTF"
            return read_rtf(data[data.index(b"{") :])
        if suffix == ".pdf" or data.startswith(b"%PDF-") or (b"\n%PDF-" in data[:1024] and b"%%EOF" in data[-1024:]):
            kind = "PDF"
            return read_pdf(data, budget, embed)
        if suffix in _PACKAGES:
            raise WatermarkError(f"It is not a readable {suffix[1:].upper()} file: it is no zip. Save it again.")
        return _read_text(data, suffix, encoding)
    except WatermarkError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in its reader
        raise WatermarkError(f"It is not a readable {kind} file: {first_line(error)}. Save it again.") from None


def _refuse_known(data: bytes) -> None:
    if PICTURE.match(data):
        raise WatermarkError("It is an image, not text. Run OCR on it first.")
    if data.startswith(_COMPOUND_FILE):
        raise WatermarkError(next(why for name, why in _COMPOUND_STREAMS.items() if name.encode("utf-16-le") in data))
    if data.startswith(_OTHER_ARCHIVES):
        raise WatermarkError("It is a 7z, RAR, PST or LZ4 archive. Unpack it first.")


def _read_text(data: bytes, suffix: str, encoding: str | None) -> Extract:
    named_html = suffix in (".html", ".htm", ".xhtml", ".svg")
    stated = HTML_CHARSET.search(data[:4096]) if named_html or data.lstrip()[:1] == b"<" else None
    declared = charset_codec(stated[1].decode()) if stated else None
    codec = encoding or guess_encoding(data, declared)
    text, doubt = decode(data, codec), () if codec in (encoding, declared) else doubt_about(codec)
    if named_html or HTML_START.match(text[:1000]):
        read = read_html(text)
    elif text.startswith("{\\rtf"):  # an editor has saved it as UTF-16
        read = read_rtf(text.encode(errors="replace"))
    elif _OFFICE_XML.match(text[:1000]):
        pictures = ("its pictures",) if re.search(r":(binary-data|binaryData|binData)\b", text) else ()
        read = Extract(read_paragraphs(text.lstrip().encode(), "utf-8"), pictures)
    else:
        read = Extract(text)
    disguised = [name for name, sign in _DISGUISES.items() if sign.search(read.text)]
    return replace(read, unread=(*read.unread, *doubt, *disguised))
