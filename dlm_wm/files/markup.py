"""The visible text of HTML."""

import re
from collections.abc import Mapping

from dlm_wm.files.extracts import Extract, counted, is_prose, only_pictures

HTML_START = re.compile(r"\s*(<\?xml[^>]*>\s*)?(<!--[^>]*>\s*)*<(!doctype html|html)", re.IGNORECASE)
HTML_CHARSET = re.compile(rb"(?:<meta[^>]{0,200}charset|<\?xml[^>]{0,50}encoding)=[\"']?([\w-]+)", re.IGNORECASE)
_HIDDEN = {"script", "style", "template", "title"}
_BLOCKS = re.compile(
    "address|article|aside|blockquote|caption|d[dlt]|details|div|fig.*|footer|form|h[1-6r]|header|li|main|nav|ol|option"
    "|p|pre|section|summary|t[dhr]|table|textarea|ul"
)
# XHTML closes these in place. To an HTML parser they would then swallow the page.
_SELF_CLOSED = re.compile(r"<(script|style|title|textarea|iframe|template)\b[^<>]*/>", re.IGNORECASE)
_PAGE_END = re.compile(r"</(html|body)\s*>", re.IGNORECASE)  # browsers show what follows it, and lxml may not


class _VisibleText:
    """Collects a page's visible text from lxml's parser events. It builds no tree, so any depth of nesting is read."""

    def __init__(self) -> None:
        self._parts: list[str] = []
        self._unseen: dict[str, list[str]] = {"scripts or hidden elements": [], "comments": [], "attributes": []}
        self._hidden = self._verbatim = self._pictures = self._inline_pictures = self._programs = 0

    def start(self, tag: str, attributes: Mapping[str, str]) -> None:
        self._enter(tag, 1)
        self._programs += tag in ("script", "iframe", "frame")
        self._pictures += tag in ("img", "image")
        self._inline_pictures += tag == "img" and attributes.get("src", "").startswith("data:")
        self._unseen["attributes"] += [f"{value}<>" for value in attributes.values() if is_prose(value)]

    def end(self, tag: str) -> None:
        self._enter(tag, -1)

    def _enter(self, tag: str, step: int) -> None:
        self._hidden += step * (tag in _HIDDEN)
        self._verbatim += step * (tag in ("pre", "textarea"))
        if _BLOCKS.fullmatch(tag) or (tag == "br" and step > 0):
            self._parts.append("\n")

    def data(self, text: str) -> None:
        if self._hidden:
            self._unseen["scripts or hidden elements"].append(text)
        else:
            self._parts.append(text if self._verbatim else re.sub("[ \t\n\f]{2,}|[\t\n\f]", " ", text))

    def comment(self, text: str) -> None:
        self._unseen["comments"].append(f"{text}<>")

    def close(self) -> Extract:
        text = re.sub(r"\n(?: ?\n){2,} ?", "\n\n", "".join(self._parts)).strip()
        unseen = [f"prose in its {place}" for place, parts in self._unseen.items() if is_prose("".join(parts))]
        loaded = "The page has scripts or frames, which may load its text: copy that from a browser."
        why_short = only_pictures(self._pictures) or (loaded if self._programs else None)
        return Extract(text, (*unseen, *counted(self._inline_pictures, "picture")), why_short)


def read_html(text: str) -> Extract:
    from lxml import etree

    parser = etree.HTMLParser(target=_VisibleText(), encoding="utf-8", huge_tree=True)
    parser.feed(_PAGE_END.sub("", _SELF_CLOSED.sub("", text)).encode(errors="replace") or b" ")
    return parser.close()
