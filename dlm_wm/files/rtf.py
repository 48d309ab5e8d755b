"""RTF. striprtf reads the body alone, so the notes, comments, headers and boxes are first moved to its end."""

import re

from dlm_wm.errors import check_size
from dlm_wm.files import limits
from dlm_wm.files.encodings import charset_codec, guess_encoding, plain_lines
from dlm_wm.files.extracts import Extract, counted, only_pictures
from dlm_wm.files.extras import extra

_TOKEN = re.compile(r"\{\s*(?:\\\*\s*)?\\(?!bin\d)([a-z]+)|[{}]|\\bin(\d{1,10}) ?|\\[\\{}]")
_ASIDES = re.compile("annotation|footnote|(header|footer)[lrf]?|shptxt|dptxbxtext|doccomm")
_DROPPED = {"pict", "objdata", "fldinst", "nonshppict", "shprslt"}  # the last two repeat other content


def read_rtf(data: bytes) -> Extract:
    striprtf = extra("striprtf.striprtf", "documents")
    source = data.decode("latin-1")  # \bin counts bytes
    streams: list[list[str]] = [[]]  # the body, and then each aside
    writing, outer = streams[0], list[tuple[list[str], str]]()
    counts, copies, at = {"pict": 0, "objdata": 0}, 0, 0
    unbalanced = False
    while token := _TOKEN.search(source, at):
        writing.append(source[at : token.start()])
        at, word = token.end(), token[1] or ""
        if token[2]:
            at += int(token[2])
        elif token[0][0] == "{":
            outer.append((writing, word))
            if word in counts and not copies:
                counts[word] += 1
            copies += word in ("nonshppict", "shprslt")
            if word in _DROPPED or word == "fonttbl":
                writing = []
            elif _ASIDES.fullmatch(word):
                streams.append(writing := ["{\\par "])
            elif len(outer) > 1:  # the outermost braces are put back around all the streams
                writing.append(token[0])
        elif token[0] != "}":
            writing.append(token[0])
        elif not outer:
            unbalanced = True
        else:
            group, (writing, word) = writing, outer.pop()
            copies -= word in ("nonshppict", "shprslt")
            group.append("}" if outer else "")
            if word == "fonttbl":
                writing.append(_fonts("".join(group)))
    writing.append(source[at:] + "}" * (len(outer) - 1))

    raw = ("{\\rtf" + "".join(dict.fromkeys(map("".join, streams))) + "}").encode("latin-1")
    check_size(len(raw), "Without its pictures, it", limits.MAX_RTF_BYTES, "bytes")
    page = re.search(r"\\ansicpg(\d+)", source[:1000])
    encoding = guess_encoding(raw.replace(b"\0", b""), page and charset_codec(f"cp{page[1]}"))
    text = striprtf.rtf_to_text(raw.decode(encoding, "replace"), errors="replace")
    text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # RTF spells an emoji as two halves
    unread = counted(counts["pict"], "picture") + counted(counts["objdata"], "embedded object")
    cut = ("its end, which is cut off",) if outer else ("whatever its stray braces hide",) * unbalanced
    return Extract(plain_lines(text).replace("\0", "").strip(), unread + cut, only_pictures(counts["pict"]))


def _fonts(table: str) -> str:
    """The table with its character sets alone. On a malformed one, striprtf's pattern takes cubic time."""
    entries = [(re.search(r"\\f\d+", entry), re.search(r"\\fcharset\d+", entry)) for entry in table.split(";")]
    return "{\\fonttbl" + "".join(f"{{{font[0]}{page[0]} x;}}" for font, page in entries if font and page) + "}"
