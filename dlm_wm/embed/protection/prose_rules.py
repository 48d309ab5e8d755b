"""The rules for what decides an answer in prose."""

from collections.abc import Hashable
from typing import NamedTuple

from dlm_wm.embed.protection.rule import Rule, Trait
from dlm_wm.embed.protection.spelling import (
    ARTICLE,
    CASELESS,
    CONJUNCTION,
    CUES,
    DIGIT,
    END,
    HOLE,
    LETTERS,
    LOWER,
    TITLE,
    UPPER,
)

OPENING = 24  # tokens in which an answer decides what to say
LAST_SENTENCE = 12  # more tokens, at most, for the sentence that is then under way
CONTINUATION_OPENING = 8  # tokens of a text that continues its prompt, and has no question to answer
WORKING = 32  # tokens: a calculation has its next number within a sentence or two


class Opening(Rule):
    """The first tokens of a text, and for an answer the rest of the sentence that they end in."""

    class State(NamedTuple):
        """`left` goes below 0 while the sentence is being finished."""

        left: int = OPENING
        answer: bool = True
        in_sentence: bool = False

    start = State()
    continuation = State(CONTINUATION_OPENING, answer=False)
    over = State(0, answer=False)

    def starts(self) -> list[Hashable]:
        return [self.start, self.continuation]

    def step(self, state: State, symbol: str) -> State:
        left = state.left - (symbol == END)
        in_sentence = state.answer and symbol not in ".!\n" and (state.in_sentence or symbol in UPPER + CASELESS)
        return self.State(left, state.answer, in_sentence) if left > -LAST_SENTENCE * in_sentence else self.over

    def guards(self, state: State) -> int:
        return Trait.EXACT if state == self.over else Trait.ANY


class Calculation(Rule):
    """When the prompt asks for one, the words of the working steer the result as much as its digits do."""

    start = None  # none was asked for
    asked = (WORKING, "margin")  # tokens left, and the place in the line

    def starts(self) -> list[Hashable]:
        return [self.start, self.asked]

    def step(self, state: tuple[int, str] | None, symbol: str) -> tuple[int, str] | None:
        if state is None:
            return None
        left, place = state
        if symbol == END:
            return max(left - 1, 0), place
        if symbol == "\n" or (place == "margin" and symbol in " \t#*"):
            return left, "margin"
        if symbol == DIGIT:
            return (WORKING, "text") if place == "text" else (left, "number")
        # A number that starts its line, with . or ) after it, only numbers a list.
        return WORKING if place == "number" and symbol not in ".)" else left, "text"

    def guards(self, state: tuple[int, str] | None) -> int:
        return Trait.ANY if state and state[0] else Trait.NONE


class Unit(Rule):
    """The token after a number, which says of what: "5 mg" is not "5 g"."""

    start = False

    def step(self, state: bool, symbol: str) -> bool:
        return state if symbol in " " + END else symbol == DIGIT

    def guards(self, state: bool) -> int:
        return Trait.ANY if state else Trait.NONE


class Parenthesis(Rule):
    """A ( within a sentence, which may be a formula's or an option's. After a sentence it only opens an aside."""

    start = "other"

    def step(self, state: str, symbol: str) -> str:
        if symbol in CUES + END or (symbol in '")' and state != "other"):
            return state
        if symbol in ".!" and state != "other":
            return "ended"
        return "word" if symbol in LETTERS else "other"

    def guards(self, state: str) -> int:
        return Trait.NONE if state == "ended" else Trait.PARENTHESIS


class Names(Rule):
    """A capitalized word within a sentence. Where any word would have a capital, only one that always has."""

    class State(NamedTuple):
        """`place` is "margin", "heading", "title" (of a list item or cell), "start" (of a sentence) or "within"."""

        place: str = "margin"
        word: str = ""  # the word being written: "lower", "initial", "capital" or "noun"
        noun_within: int = 0  # words, after a German article

    start = State()

    def step(self, state: State, symbol: str) -> State:
        place, word, noun_within = state
        if symbol == ARTICLE:
            return self.State(place, word, 3)
        if symbol == TITLE:
            return self.State(place, "initial")
        if symbol in CUES + END:
            return state
        if symbol == "\n":
            return self.start
        if symbol in LETTERS:
            return self._letter(state, symbol)
        if place == "heading" or (place == "margin" and symbol == "#"):
            return self.State("heading")
        if symbol == "|" or (place in ("margin", "title") and symbol in "-*+." + DIGIT and not word):
            return self.State("title")
        if symbol in "!:" or (symbol == "." and word != "initial") or (symbol == '"' and not word):
            return self.State("start")
        if symbol in "," + DIGIT + HOLE:
            return self.State("within")
        return self.State(place, "", noun_within if symbol == " " else 0)

    def _letter(self, state: State, symbol: str) -> State:
        place, word, noun_within = state
        if word:
            return self.State(place, "capital" if word == "initial" else word, noun_within)
        keeps_place = place == "heading" or (place == "title" and symbol == UPPER)
        place = place if keeps_place else "within"
        if symbol == UPPER:
            return self.State(place, "noun" if noun_within else "initial")
        return self.State(place, "lower", max(noun_within - 1, 0) if symbol == LOWER else 0)

    def guards(self, state: State) -> int:
        in_word = {"": Trait.BARE_WORD, "initial": Trait.JOINED, "capital": Trait.JOINED}.get(state.word, Trait.NONE)
        if state.noun_within:
            return in_word
        return in_word | (Trait.CAPITAL if state.place == "within" else Trait.PROPER)


class ListItem(Rule):
    """The first token of a Markdown list's item, which chooses the item. The rest of it is prose."""

    start = "margin"

    def step(self, state: str, symbol: str) -> str:
        if symbol == "\n":
            return "margin"
        if symbol in CUES + END or (state == "margin" and symbol in " \t") or (state == "item" and symbol in ' *_"'):
            return state
        if state in ("margin", "number") and symbol == DIGIT:
            return "number"
        if (state == "margin" and symbol in "-*+") or (state == "number" and symbol in ".)"):
            return "marker"
        return "item" if state == "marker" and symbol == " " else "text"

    def guards(self, state: str) -> int:
        return Trait.ANY if state in ("marker", "item") else Trait.NONE


class Series(Rule):
    """The later items of a series of single words, as in "red, orange, yellow and green"."""

    class State(NamedTuple):
        """Where the text is since the last comma."""

        words: int = 2  # begun since the comma; 2 is any more than one
        in_word: bool = False
        series: bool = False  # the item before the comma was one word

    start = State()

    def step(self, state: State, symbol: str) -> State:
        words, in_word, series = state
        if symbol == CONJUNCTION and (words == 1 or series):
            return self.State(0, True, series)
        if symbol in CUES + END:
            return state
        if symbol == ",":
            return self.State(0, False, words == 1)
        if symbol in LETTERS:
            return state if in_word else self.State(min(words + 1, 2), True, series and words < 2)
        return self.State(words, False, series) if symbol == " " else self.start

    def guards(self, state: State) -> int:
        if not state.series or state.words > 1:
            return Trait.NONE
        return Trait.JOINED if state.words else Trait.ANY
