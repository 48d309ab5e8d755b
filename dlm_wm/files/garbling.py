"""Recognizing text that is not language: glyph numbers, misdecoded bytes, shifted or random letters.

A mark in such text is out of the detector's reach, so "not found" would be a false assurance. Each test looks for the
trace of one kind of damage, and none for a known language, so that rare languages, code and tables all pass.
"""

import re
import unicodedata
from collections import Counter
from dataclasses import replace
from string import ascii_lowercase

from dlm_wm.files.extracts import Extract

GLYPHS = "glyph codes in place of letters"
_MISDECODED = "letters decoded in the wrong encoding"
_BLOCK = 500  # characters judged together
_SHORTEST = 24  # characters, spaces aside, below which a block shows nothing

_GLYPH_NAMES = re.compile(r"(?:(?:\(cid:\d+\)|/[A-Za-z]{1,5}\d+|/uni[0-9A-F]{4}) ?){8,}")
_FIRST_GLYPHS = "!\"#$%&'()*+"  # a subset font numbers its glyphs from here, in the order of their first use
_COMMON_WORDS = (
    "the and that for with was are this have from not which les des une est que pour dans der die und das ist nicht "
    "los las del por con che per non het een van och att nie"
)
_SCRIPT_GROUPS = {
    # Look-alike letters from these scripts can be mixed into a marked text, and the detector sees through them.
    "LATIN": {"CYRILLIC", "GREEK", "ARMENIAN", "CHEROKEE", "MATHEMATICAL", "FULLWIDTH", "MODIFIER", "COMBINING"},
    "CJK": {"HIRAGANA", "KATAKANA", "KATAKANA-HIRAGANA", "HANGUL", "BOPOMOFO", "HALFWIDTH", "IDEOGRAPHIC"},
}


def with_garbling(extract: Extract) -> Extract:
    """The extract, with any text that is not language listed as unread."""
    causes = garbled(extract.text)
    if extract.garbled or not causes:
        return extract
    count, cause = causes.total(), causes.most_common(1)[0][0]
    gap = f"about {count:,} characters that are not language ({cause})"
    return replace(extract, unread=(*extract.unread, gap), garbled=verdict(count, extract.text, cause))


def verdict(count: int, text: str, cause: str) -> str | None:
    """A sentence for `Extract.garbled`, if `count` characters are most of the text."""
    if 2 * count <= visible_length(text):
        return None
    fix = "Run OCR on the original's pages" if cause == GLYPHS else "Get the original, or see --encoding"
    return f"Its text is not language: it has {cause}. {fix}."


def visible_length(text: str) -> int:
    return sum(map(len, text.split()))


def garbled(text: str) -> Counter[str]:
    """How many characters, spaces aside, are not language, by cause."""
    causes = Counter[str]()
    size = -(-len(text) // max(1, round(len(text) / _BLOCK))) or 1  # equal blocks, so that no short one is left over
    for start in range(0, len(text), size):
        block = text[start : start + size]
        words = block.split()
        if len(packed := "".join(words)) >= _SHORTEST and (cause := _cause(block, words, packed)):
            causes[cause] += len(packed)
    return causes


def _cause(block: str, words: list[str], packed: str) -> str | None:
    """`packed` is the block without its white space."""
    if not packed.isascii() and _is_misdecoded(packed):
        return _MISDECODED
    if _is_glyph_codes(block, packed):
        return GLYPHS
    if 2 * packed.count("?") > len(packed) and sum("??" in word for word in words) > 5:
        return "question marks in place of letters"
    if _is_shifted(words):
        return "letters shifted along the alphabet"
    return "random letters" if _is_random(words, packed) else None


class _Scripts(dict[int, str]):
    """A table for `str.translate`, filled on demand, from a character to a one-character code for its script.

    "!" is a character that no text should hold, "a" is an ASCII letter, and a digit or symbol is dropped.
    """

    def __init__(self) -> None:
        self._codes = {"LATIN": "L"}

    def __missing__(self, point: int) -> str:
        character = chr(point)
        category, code = unicodedata.category(character), ""
        if category in ("Co", "Cs") or (category == "Cn" and point < 0x10000) or character == "\ufffd":
            code = "!"  # unassigned points above U+FFFF may be newer than this Python
        elif category == "Cc":
            code = "" if character in "\a\b\x1b" else "!"  # terminal logs hold these
        elif character.isascii():
            code = "a" * character.isalpha()
        elif category[0] in "LM":
            script = unicodedata.name(character, "?").split()[0]
            script = next((name for name, group in _SCRIPT_GROUPS.items() if script in group), script)
            code = self._codes.setdefault(script, chr(0x100 + len(self._codes)))
        self[point] = code
        return code


_SCRIPTS = _Scripts()
_SCRIPT_CHANGE = re.compile(r"([^a!])(?=[^a!])(?!\1)")


def _is_glyph_codes(block: str, packed: str) -> bool:
    """Glyph numbers taken for characters give controls, unassigned points, and a new script every few letters."""
    if ("/" in block or "(cid:" in block) and 2 * sum(map(len, _GLYPH_NAMES.findall(block))) > len(block):
        return True
    first = [packed.count(sign) for sign in _FIRST_GLYPHS]
    if first.count(0) <= 2 and 4 * sum(first) > len(packed) and not re.search("[a-z]{4}|  ", block):
        return True
    if packed.isascii() and packed.isprintable():
        return False
    scripts = packed.translate(_SCRIPTS)
    strange = scripts.count("!")
    # Bullets and rules from a symbol font are a few such characters, many times over, among ordinary words.
    if strange and len({each for each in set(packed) if _SCRIPTS[ord(each)] == "!"}) < 4:
        return 2 * strange > len(packed) or (12 * packed.count("\x03") > len(packed))  # U+0003: most fonts' space glyph
    return 5 * (strange + len(_SCRIPT_CHANGE.findall(scripts))) > len(packed)


def _utf8_read_as(page: str) -> re.Pattern[str]:
    """What the multi-byte characters of UTF-8 look like when they are decoded in a one-byte code page."""

    def among(first: int, last: int) -> str:
        raw = bytes(range(first, last + 1))
        return f"[{re.escape(raw.decode(page, 'ignore') + raw.decode('latin-1'))}]"

    tail = among(0x80, 0xBF)
    return re.compile(f"{among(0xC2, 0xDF)}{tail}|{among(0xE0, 0xF4)}{tail}{{2,3}}")


_MOJIBAKE = [_utf8_read_as(page) for page in ("cp1252", "cp1250", "cp1251", "mac_roman")]
_ACCENTED = re.compile("[\xc0-\xd6\xd8-\xf6\xf8-\u02af]")
_ASCII_AS_UTF16 = re.compile(rb"[a-z ]{2}")


def _is_misdecoded(packed: str) -> bool:
    if 4 * len(packed.encode("ascii", "ignore")) > 3 * len(packed):
        return False
    if any(3 * sum(map(len, pattern.findall(packed))) > len(packed) for pattern in _MOJIBAKE):
        return True
    accented = _ACCENTED.findall(packed)  # another alphabet in a Western code page has nothing but accented letters
    if 4 * len(accented) > 3 * len(packed) and len(set(accented)) > 8:
        return True
    pairs = _ASCII_AS_UTF16.findall(packed.encode("utf-16-le", "replace"))
    return 4 * len(pairs) > 3 * len(packed) and len(set(pairs)) > 12


def _shifted_words() -> dict[str, set[tuple[int, str]]]:
    """From a common word as each shift spells it, to the shift and the word."""
    table: dict[str, set[tuple[int, str]]] = {}
    for word in _COMMON_WORDS.split():
        for shift in (*range(-64, -32), *range(-31, 0), *range(1, 6)):  # along ASCII, where -32 only gives capitals
            table.setdefault("".join(chr(ord(each) + shift) for each in word), set()).add((shift, word))
        for shift in range(1, 26):  # around the alphabet, as ROT13 does
            spelt = "".join(ascii_lowercase[(ord(each) - ord("a") + shift) % 26] for each in word)
            table.setdefault(spelt, set()).add((100 + shift, word))
    return {spelt: origins for spelt, origins in table.items() if any(map(str.isalpha, spelt))}


_SHIFTED = _shifted_words()


def _is_shifted(words: list[str]) -> bool:
    """Whether one shift turns several different words into common ones. Many fonts number glyphs as ASCII minus 29."""
    hits = [word for word in words if word in _SHIFTED]
    if len(hits) < 4:
        return False
    shifts = Counter(shift for word in set(hits) for shift, _ in _SHIFTED[word])
    shift, kinds = shifts.most_common(1)[0]
    count = sum(any(each == shift for each, _ in _SHIFTED[word]) for word in hits)
    return kinds >= 4 or (kinds == 3 and 12 * count > len(words))


def _is_random(words: list[str], packed: str) -> bool:
    """Whether the words use all 26 letters about equally. In a language, two letters match 6% of the time."""
    lower = packed.lower()
    if len(words) < 20 or 50 * sum(map(lower.count, "jqxz")) < 4 * len(lower) or ascii_lowercase[:8] in lower:
        return False
    counts = [lower.count(letter) for letter in ascii_lowercase]
    total = sum(counts)
    alike = sum(count * (count - 1) for count in counts) / max(1, total * (total - 1))
    return total > max(200, 0.9 * len(packed)) and alike < 0.043
