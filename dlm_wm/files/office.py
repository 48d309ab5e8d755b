"""Documents that are zip packages: DOCX, PPTX, XLSX, OpenDocument and EPUB. Each part is read or accounted for."""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

from dlm_wm.errors import WatermarkError
from dlm_wm.files.archives import open_member
from dlm_wm.files.encodings import plain_lines
from dlm_wm.files.extracts import Extract, counted, is_prose, only_pictures
from dlm_wm.files.limits import Budget, Exhausted, check_unpacked
from dlm_wm.files.paragraphs import read_paragraphs

Embed = Callable[[str, bytes], None]  # called with the name and bytes of each file embedded in a document

_MAIN_PART = re.compile(r"word/document\d*\.xml|ppt/presentation\.xml|xl/workbook\.xml")
_FIRST = re.compile(r"word/document\d*\.xml|ppt/slides/.*|xl/sharedStrings\.xml|content\.xml")
_BODY = re.compile(rf"{_FIRST.pattern}|.*\.x?html?")
_BOILERPLATE = re.compile(r"ppt/(slideLayouts|\w+Masters)/.*")
_TEXTLESS = re.compile(
    r"(.*/)?(\[Content_Types\]\.xml|mimetype|layout-cache|\.DS_Store|\._.*|thumbnail\.\w+|vbaProject\.bin"
    r"|.*\.(rels|rdf|vml|css|js|ncx|opf|smil|xpgt|odttf|fntdata|[ot]tf|woff2?)"
    r"|.*\.(mp[34]|m4[av]|wav|wm[av]|avi|mov|og[gv]|webm|pba|class|jar)|(script|dialog)-l[bc]\.xml|vbaData\.xml)"
    r"|\[trash\]/.*|Basic/.*\.bin"
    r"|(word|xl)/(glossary/)?(styles\w*|numbering|fontTable|calcChain)\.xml"
    r"|(.*/)?(META-INF|theme|printerSettings|Configurations2|ObjectReplacements|_xmlsignatures)/.*",
    re.IGNORECASE,
)
_PICTURE = re.compile(
    r".*\.(png|jpe?g|gif|bmp|tiff?|webp|[ew]m[fz]|svm|wdp)|(.*/media|Pictures)/.*\.svg", re.IGNORECASE
)
_DAMAGE = (SyntaxError, WatermarkError, zipfile.BadZipFile, zlib.error, EOFError)


def is_package(archive: zipfile.ZipFile) -> bool:
    """Whether it is one document, and not an archive of them."""
    names = set(archive.namelist())
    if "mimetype" in names and names & {"content.xml", "encrypted-package"}:
        return True
    return "META-INF/container.xml" in names or any(map(_MAIN_PART.fullmatch, names))


def read_package(data: bytes, budget: Budget, embed: Embed) -> Extract:
    archive = zipfile.ZipFile(io.BytesIO(data))
    members = [each for each in archive.infolist() if each.file_size and not _TEXTLESS.fullmatch(each.filename)]
    parts = [each for each in members if not _PICTURE.fullmatch(each.filename)]
    check_unpacked(sum(each.file_size for each in parts))

    def content(name: str) -> bytes:
        if name not in archive.NameToInfo:
            return b""
        check_unpacked(archive.getinfo(name).file_size)
        return open_member(archive, archive.getinfo(name), budget).read()

    chapters, texts, damaged = _spine(content), [], []
    locked = _encrypted_parts(content)
    if "encrypted-package" in archive.NameToInfo or any(name in chapters or _BODY.fullmatch(name) for name in locked):
        raise WatermarkError("It is encrypted. Open it with its password or its reader, and save an unprotected copy.")

    for member in sorted(parts, key=lambda each: (chapters.get(each.filename, len(chapters)), _order(each.filename))):
        name = member.filename
        if name in locked:
            damaged.append(f"the encrypted part {name}")
            continue
        try:
            part = open_member(archive, member, budget).read()
            if name in chapters:
                embed(name if name.endswith("html") else f"{name}.html", part)
            elif chapters or not name.lower().endswith(".xml"):
                embed(name, part)
            else:
                text = read_paragraphs(part)
                texts.append("\n".join(filter(is_prose, text.split("\n"))) if _BOILERPLATE.fullmatch(name) else text)
        except _DAMAGE as error:  # only the body decides whether the file can be read
            if isinstance(error, Exhausted) or _FIRST.fullmatch(name):
                raise
            damaged.append(f"the damaged part {name}")
    pictures = len(members) - len(parts)
    unread = (*damaged, *counted(pictures, "picture"))
    return Extract(plain_lines("\n".join(filter(None, texts))), unread, only_pictures(pictures))


def _encrypted_parts(content: Callable[[str], bytes]) -> set[str]:
    """A file that opens without a password may still have some: an EPUB's fonts, or a protected macro."""
    try:
        entries = content("META-INF/manifest.xml").decode(errors="replace").split("file-entry ")
        references = re.findall(r"""URI=["']([^"']+)""", content("META-INF/encryption.xml").decode(errors="replace"))
    except (zipfile.BadZipFile, zlib.error):  # an encrypted body will then fail to parse
        return set()
    paths = (re.search(r"""full-path=["']([^"']+)""", entry) for entry in entries if "encryption-data" in entry)
    return {path[1] if path else "content.xml" for path in paths} | set(map(unquote, references))


def _order(name: str) -> tuple[bool, list[Any]]:
    """The body first, and slide 2 before slide 10."""
    return not _FIRST.fullmatch(name), [each.zfill(9) if each.isdigit() else each for each in re.split(r"(\d+)", name)]


def _spine(content: Callable[[str], bytes]) -> dict[str, int]:
    """An EPUB's chapters, with their places."""
    from lxml import etree

    def elements(name: str, tag: str) -> list[Any]:
        xml = content(name)
        return list(etree.fromstring(xml, etree.XMLParser(resolve_entities=False)).iter(f"{{*}}{tag}")) if xml else []

    chapters: dict[str, int] = {}
    for path in [root.get("full-path", "") for root in elements("META-INF/container.xml", "rootfile")][:1]:
        files = {item.get("id"): unquote(item.get("href", "")) for item in elements(path, "item")}
        for place, entry in enumerate(elements(path, "itemref")):
            file = posixpath.join(posixpath.dirname(path), files.get(entry.get("idref"), ""))
            chapters[posixpath.normpath(file)] = place
    return chapters
