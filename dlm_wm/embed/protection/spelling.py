"""How each token is spelled in running text, and the short alphabet in which the rules read it."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dlm_wm.scheme.vocabulary import Vocabulary

# A token's shape is its text in this alphabet: " Paris" is " Aa", and '"},' stays as it is.
LOWER, UPPER, CASELESS, DIGIT, OTHER = "a", "A", "x", "0", "¤"
LETTERS = LOWER + UPPER + CASELESS
HOLE = "□"  # a position of a canvas that has no token yet
END = "∎"  # follows every token, so that a rule can count tokens
# These follow the letters of a token that is one of a few words.
KEYWORD, ARTICLE, TITLE, CONJUNCTION = "K", "D", "T", "C"
CUES = KEYWORD + ARTICLE + TITLE + CONJUNCTION
PUNCTUATION = " \t\n`~{}[]()\"'\\=_<>|^+*-#.,:;/@!"
ALPHABET = LETTERS + DIGIT + OTHER + HOLE + END + CUES + PUNCTUATION

_CUE_WORDS = {
    KEYWORD: "def import from class function const var SELECT INSERT UPDATE DELETE CREATE FROM WHERE JOIN GROUP ORDER",
    # German capitalizes every noun. What follows one of these is a noun, and seldom a name.
    ARTICLE: "der das dem den des die ein eine einen einem einer eines im zum zur vom beim diese dieser dieses diesen "
    "ihre ihren ihrer seine seinen seiner unsere viele Der Das Die Ein Eine Im Diese Dieser Dieses Viele",
    TITLE: "Mr Mrs Ms Dr Prof St Mt Sr Sra Mme",
    CONJUNCTION: "and or und oder et ou y e и или",
}
_CUE_OF = {word: cue for cue, words in _CUE_WORDS.items() for word in words.split()}
_ALIKE = {"\r": "", "\xa0": " ", "•": "-", "\ufffd": CASELESS} | {
    character: symbol
    for symbol, characters in {"!": "?。！？।؟…", ",": "，、،", ":": "：", "=": "×÷≤≥≠≈√"}.items()
    for character in characters
}
_RUNS = re.compile(r"(?<=a)a+|(?<=x)x+|(?<=0)0+|(?<=¤)¤+|(?<=AA)A+")
_LONG_RUNS = re.compile(r"(.)\1{6,}", re.DOTALL)


class _Symbols(dict[int, str]):
    """For `str.translate`: each character's symbol, worked out on first sight."""

    def __missing__(self, point: int) -> str:
        character = chr(point)
        category = unicodedata.category(character)
        if character in PUNCTUATION or character in _ALIKE:
            symbol = _ALIKE.get(character, character)
        elif category in ("Nd", "No"):
            symbol = DIGIT
        else:
            symbol = {"Ll": LOWER, "Lu": UPPER, "Lt": UPPER}.get(category, CASELESS if category[0] in "LM" else OTHER)
        self[point] = symbol
        return symbol


class Strings(NamedTuple):
    """A string for each token, kept as the distinct ones and each token's index among them."""

    distinct: list[str]
    indices: np.ndarray

    @classmethod
    def of(cls, strings: list[str]) -> "Strings":
        numbers = {string: number for number, string in enumerate(dict.fromkeys(strings))}
        return cls(list(numbers), np.fromiter(map(numbers.__getitem__, strings), np.int64, len(strings)))


class Spellings:
    """Every token's text and shape. Three rows follow the tokens: an id the tokenizer lacks, UNDECIDED and PADDING.

    So `ids.clamp(max=size)` indexes any table with these rows, the two negative ids from its end.
    """

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.size = vocabulary.size
        self.texts = [*_texts(vocabulary), "", "", ""]
        self.special = np.zeros(len(self.texts), bool)
        self.special[list(vocabulary.special)] = True
        symbols = _Symbols()
        spelled = [text.translate(symbols) + _CUE_OF.get(text.strip(), "") for text in self.texts]
        short = {each: _LONG_RUNS.sub(r"\1" * 6, _RUNS.sub("", each)) + END for each in set(spelled)}
        shapes = [short[each] for each in spelled]
        unknown = getattr(vocabulary.tokenizer.model, "unk_token", None) or "<unk>"
        for token in vocabulary.special:  # most end a message, which closes what a paragraph break does
            shapes[token] = (OTHER if self.texts[token].strip() == unknown else "\n\n") + END
        self.shapes = Strings.of([*shapes[:-2], HOLE + END, ""])

    def rows(self, ids: np.ndarray) -> np.ndarray:
        return np.asarray(ids, np.int64).clip(-2, self.size)

    def pieces(self, ids: np.ndarray) -> list[str]:
        """The text of each id. Joined, they are the text with its special tokens."""
        return [self.texts[row] for row in self.rows(ids).tolist()]


def _texts(vocabulary: Vocabulary) -> list[str]:
    """Each token is decoded after another, since SentencePiece drops the space before a text's first word."""
    tokenizer, anchor = vocabulary.tokenizer, vocabulary.encode("a")[-1:]
    skip = len(tokenizer.decode(anchor, skip_special_tokens=False))
    pairs = [[*anchor, token] for token in range(vocabulary.size)]
    return [text[skip:] for text in tokenizer.decode_batch(pairs, skip_special_tokens=False)]


@lru_cache(maxsize=8)
def spellings_of(vocabulary: Vocabulary) -> Spellings:
    return Spellings(vocabulary)
