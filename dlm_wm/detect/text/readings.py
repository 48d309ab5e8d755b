"""Readings of a text: as it stands, and with the effects of retyping undone."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain

import numpy as np

from dlm_wm.detect.text.lookalikes import FOREIGN, WORD, restore_word
from dlm_wm.scheme.vocabulary import Vocabulary

_UNSPACED = "\u0e00-\u0eff\u2e80-\u9fff\uf900-\ufaff\uff00-\uffef\U00020000-\U0003ffff"  # Thai, Chinese, Japanese
_IS_UNSPACED = re.compile(f"[{_UNSPACED}]")
_LINE_ENDS = re.compile("\r\n?|[\ud800-\udfff]")
_INVISIBLE = re.compile(
    "[\x00-\x08\x0e-\x1b\x7f\xad\u034f\u061c\u180e\u200b-\u200f\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff"
    "\U000e0000-\U000e01ef]+"
)
# Accents stored apart, ligatures, and full-width or mathematical letters.
_VARIANTS = re.compile("[^\\W\\d][\u0300-\u036f]{1,8}|[\ufb00-\ufb06\uff21-\uff3a\uff41-\uff5a\U0001d400-\U0001d7ff]+")
_QUOTES = re.compile(f"[‘’‚‛“”„‟…](?<![{_UNSPACED}].)(?![{_UNSPACED}])")
_PLAIN_QUOTES = dict.fromkeys("‘’‚‛", "'") | dict.fromkeys("“”„‟", '"') | {"…": "..."}
_MAIL_QUOTING = re.compile(r"^[ \t]{0,8}>[> \t]*", re.MULTILINE)
_ODD_SPACE = re.compile(r"\s{2,}|[^\S ]")
_PHRASE = re.compile(r"\S+(?: \S+){0,11}")
_CUT = re.compile(r"(?<=\S) (?=\S)")
_PIECE = 1 << 16  # characters tokenized at once: tokenizers need far more memory than the text


@dataclass(frozen=True)
class Reading:
    """A rewritten copy of the user's text that remembers where each of its characters came from."""

    text: str
    origin: np.ndarray | None = None  # where each character, and the end, stood in the user's text

    def sub(self, pattern: re.Pattern[str], replace: Callable[[re.Match[str]], str]) -> "Reading":
        """`re.sub`, keeping track of the origins."""
        starts, shifts, length = [0], [0], 0

        def tracked(match: re.Match[str]) -> str:
            nonlocal length
            new = replace(match)
            if len(new) != len(match[0]):
                length += len(new) - len(match[0])
                starts.append(match.end() + length)
                shifts.append(-length)
            return new

        text = pattern.sub(tracked, self.text)
        if len(starts) == 1:
            return Reading(text, self.origin)
        places = np.arange(len(text) + 1) + np.repeat(shifts, np.diff(starts, append=len(text) + 1))
        places = np.minimum.accumulate(places[::-1])[::-1]  # text that grew must not point past what follows it
        return Reading(text, places if self.origin is None else self.origin[places])

    def tokens(self, vocabulary: Vocabulary) -> tuple[np.ndarray, np.ndarray]:
        """Token ids, and each token's (start, end) in the user's text."""
        ids, offsets, start = [np.zeros(0, np.int64)], [np.zeros((0, 2), np.int64)], 0
        while start < len(self.text):
            cut = _CUT.search(self.text, start + _PIECE, start + 2 * _PIECE)
            stop = cut.start() if cut else start + 2 * _PIECE
            encoding = vocabulary.tokenizer.encode(self.text[start:stop], add_special_tokens=False)
            ids.append(np.array(encoding.ids, np.int64))
            offsets.append(np.fromiter(chain.from_iterable(encoding.offsets), np.int64).reshape(-1, 2) + start)
            start = stop
        places = np.concatenate(offsets)
        return np.concatenate(ids), places if self.origin is None else self.origin[places]


def as_written(text: str) -> Reading:
    """The text with only its line ends and lone surrogates changed."""
    return Reading(text).sub(_LINE_ENDS, lambda match: "\n" if match[0][0] == "\r" else "\ufffd")


def cleaned(reading: Reading) -> Reading:
    """Undoes what copying and retyping do: invisible characters, look-alikes, quoting, wrapped lines, capitals."""
    reading = reading.sub(_INVISIBLE, lambda _: "")
    if not reading.text.isascii():
        reading = reading.sub(_VARIANTS, lambda match: unicodedata.normalize("NFKC", match[0]))
        reading = reading.sub(_QUOTES, lambda match: _PLAIN_QUOTES[match[0]])
        if FOREIGN.search(reading.text):
            reading = reading.sub(WORD, restore_word)
    return reading.sub(_MAIL_QUOTING, lambda _: "").sub(_ODD_SPACE, _plain_space).sub(_PHRASE, _plain_case)


def _plain_space(match: re.Match[str]) -> str:
    text, (start, end) = match.string, match.span()
    before, after = text[max(0, start - 2) : start], text[end : end + 1]
    breaks = match[0].count("\n")
    if breaks > 1 or not before or not after:
        return match[0]
    if _IS_UNSPACED.match(before[-1]) or _IS_UNSPACED.match(after):
        return "" if breaks else match[0]
    return "" if breaks and before[-1] == "-" and before[0].isalnum() else " "


def _plain_case(match: re.Match[str]) -> str:
    """Lowercases a phrase that is mostly in capitals. Classes ignore case, but capitals are split into other tokens."""
    phrase, lower = match[0], match[0].lower()
    changed = sum(map(str.__ne__, phrase.split(), lower.split()))
    return lower if changed >= max(3, 0.7 * (phrase.count(" ") + 1)) else phrase
