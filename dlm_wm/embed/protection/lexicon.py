"""Each token's traits: what its spelling and the lists of words say about it."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from dlm_wm.embed.protection.languages import UNSPACED, languages
from dlm_wm.embed.protection.ngrams import hashes
from dlm_wm.embed.protection.rule import Rule, Trait
from dlm_wm.embed.protection.spelling import END, Spellings, Strings, spellings_of
from dlm_wm.scheme.vocabulary import Vocabulary

WORD_HISTORY = 3  # a later token of a listed word is known by this many before it
_SYNTAX = re.compile(r"[0{}\[\]()`=_<>\\|^+@\t]|:/|~~|   ∎|^[aA]+K")  # in a token's shape
# English words that negate their stem: "unsafe", "impossible".
_NEGATED = re.compile(r" (?:un|non)(?!der|i[tvqf])([a-z]{4,})| (?:i[nmlr]|dis)([a-z]{2,}(?:ble|al|ate|ent|ect|ive|id))")
_RARER = 3  # ids rise as tokens get rarer. A name's lower-case spelling has this many times its id, or none.


def _bit(index: int) -> int:
    return Trait.LANGUAGE.value << index


class CurrentLanguage(Rule):
    """The language of the last common word that only one has. "Once" is a number in Spanish, and "on" in Turkish."""

    start = 0

    def __init__(self) -> None:
        self.alphabet = "".join(map(chr, range(len(languages()))))

    def read(self, spellings: Spellings) -> Strings:
        symbols: dict[str, str] = {}
        for symbol, language in zip(self.alphabet, languages().values(), strict=True):
            symbols |= {" " + word: "" if " " + word in symbols else symbol for word in language.common}
        for language in languages().values():  # a word in dispute must not settle the dispute
            symbols |= {" " + word: "" for word in language.words if " " + word in symbols}
        return Strings.of([symbols.get(text.lower(), "") for text in spellings.texts])

    def step(self, state: int, symbol: str) -> int:
        return ord(symbol)

    def guards(self, state: int) -> int:
        return _bit(state)


class Lexicon:
    """What is known of each token before any text is read.

    traits (rows,): see `Trait`. common (rows,): whether it is a common word, white space or a single sign.
    continuations: the sorted hashes of the later tokens of listed words.
    """

    def __init__(self, vocabulary: Vocabulary, codes: np.ndarray, extra: tuple[str, ...]) -> None:
        self._vocabulary, self._spellings = vocabulary, spellings_of(vocabulary)
        self._texts = [text.lower().replace("’", "'") for text in self._spellings.texts]
        self._everywhere = sum(map(_bit, range(len(languages()))))
        self._common_in = defaultdict[str, int](int)
        listed_in = defaultdict[str, int](int)
        for index, language in enumerate(languages().values()):
            for word in language.common:
                self._common_in[word] |= _bit(index)
            for word in language.words:
                listed_in[word] |= _bit(index)
        for word in extra:
            listed_in[word.lower()] = self._everywhere

        common = {"", *self._common_in, *",.;:'\"-，。、"}
        self.common = np.array([text.strip() in common for text in self._texts])
        self.traits = self._spelled_traits()
        self._mark_whole_words(listed_in)
        # Encoding is the slow part, and most tokenizers have no token for most of these scripts' words.
        stems = {text.strip()[:3] for text in self._texts if not text.isascii()}
        places = [place for language in languages().values() for place in language.places if place[:3] in stems]
        sequences = [*self._encoded([*listed_in, *extra]), *filter(self._is_compact, self._encoded(places))]
        for first in {sequence[0] for sequence in sequences}:
            self.traits[first] |= self._word_traits(self._texts[first], 0)
        for sequence in self._encoded(extra):
            self.traits[sequence[0]] |= self._word_traits(self._texts[sequence[0]], self._everywhere)
        self.continuations = _continuations(sequences, codes)

    def _spelled_traits(self) -> np.ndarray:
        texts, shapes = self._spellings.texts, self._spellings.shapes
        traits = np.array([_shape_traits(shape) for shape in shapes.distinct])[shapes.indices]
        ids = dict(zip(reversed(texts), reversed(range(len(texts))), strict=True))
        proper = []
        for token in np.flatnonzero(traits & Trait.CAPITAL).tolist():
            word = texts[token].strip()
            if word == "I":
                traits[token] &= ~Trait.CAPITAL.value
            elif len(word) > 2 and word.lower() not in self._common_in:
                capital, lower = ids.get(" " + word), ids.get(" " + word.lower())
                if lower is None or (capital is not None and lower > _RARER * capital):
                    proper.append(token)
        matches = enumerate(map(_NEGATED.fullmatch, self._texts))
        negated = [token for token, match in matches if match and " " + (match[1] or match[2]) in ids]
        traits[proper] |= Trait.PROPER
        traits[[*negated, *self._vocabulary.special]] |= Trait.EXACT
        return traits

    def _mark_whole_words(self, listed_in: dict[str, int]) -> None:
        """Tokens that are a listed word, end in a negation, or in a script with no spaces have a listed word inside."""
        endings = tuple(ending for language in languages().values() for ending in language.endings)
        unspaced = {word for word in listed_in if UNSPACED.match(word)}
        inside = []
        for token, text in enumerate(self._texts):
            word = text.strip(' \n.,;:!?"*-')
            if word in listed_in:
                self.traits[token] |= self._word_traits(text, listed_in[word])
            has_unspaced = not word.isascii() and UNSPACED.search(word)
            if word.endswith(endings) or (has_unspaced and not unspaced.isdisjoint(_substrings(word))):
                inside.append(token)
        self.traits[inside] |= Trait.EXACT

    def _word_traits(self, text: str, listed_in: int) -> int:
        """For a token that starts a listed word. It stays free in a language in which it is a common word."""
        where = self._everywhere & ~self._common_in.get(text.strip(), 0) | listed_in
        if text.startswith(" ") or UNSPACED.match(text):
            return where
        return Trait.BARE_WORD.value if where & _bit(0) else 0

    def _encoded(self, words: Iterable[str]) -> Iterator[list[int]]:
        """The tokens of each word, as it is written within a sentence and at the start of a line."""
        forms = {space + form for word in words for form in (word, word.capitalize()) for space in ("", " ")}
        for encoding in self._vocabulary.tokenizer.encode_batch_fast(list(forms), add_special_tokens=False):
            ids = encoding.ids
            if ids and not self._texts[ids[0]].strip():
                ids = ids[1:]
            if ids and self._vocabulary.special.isdisjoint(ids):
                yield ids

    def _is_compact(self, ids: list[int]) -> bool:
        """Whether a place's first token is most of it. Thousands of places begin with every letter there is."""
        first = self._texts[ids[0]].strip()
        return "\ufffd" not in first and (len(ids) == 1 or (len(ids) == 2 and len(first) >= 3))


def _shape_traits(shape: str) -> int:
    traits = Trait.ANY
    if shape == " (" + END:
        traits |= Trait.PARENTHESIS
    elif _SYNTAX.search(shape):
        traits |= Trait.EXACT
    if shape.lstrip(" ").startswith(("A", "aA")):  # "iPhone" too
        traits |= Trait.CAPITAL
    if shape.startswith(("a", "A", "x")):
        traits |= Trait.JOINED
    return traits.value


def _substrings(text: str) -> Iterator[str]:
    return (text[start:end] for start in range(len(text)) for end in range(start + 1, len(text) + 1))


def _continuations(sequences: list[list[int]], codes: np.ndarray) -> np.ndarray:
    """The hash of each token but a word's first, with those before it in the word. The last entry is above any hash."""
    tokens = np.array([token for sequence in sequences for token in sequence], np.int64)
    before = np.array([min(place, WORD_HISTORY) for sequence in sequences for place in range(len(sequence))], np.int64)
    later = np.flatnonzero(before)
    return np.append(np.unique(hashes(codes[tokens])[later, before[later] - 1]), np.iinfo(np.int64).max)
