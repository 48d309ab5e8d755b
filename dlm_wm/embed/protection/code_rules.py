"""The rules for code, JSON and formulas. Each state has an end, so a stray character in prose costs little."""

from typing import NamedTuple

from dlm_wm.embed.protection.rule import Rule, Trait
from dlm_wm.embed.protection.spelling import CASELESS, CUES, DIGIT, END, HOLE, KEYWORD, LETTERS, LOWER, UPPER

REACH = 16  # tokens after an operator or a call's (. Code soon has another.
INLINE_REACH = 32  # tokens after a backtick
BARE_WORDS = 8  # in brackets but in no string, with no syntax between them: more is prose
PROSE_IN_FENCE = 40  # tokens of an unindented paragraph with no syntax: the fence was probably never closed
DEPTH = 8
_BLANK = " \t"


class Fence(Rule):
    """From three or more backticks or tildes to as many again."""

    class State(NamedTuple):
        """`place` is "opener" on the fence's first line, "margin" before a line's text, and else "text"."""

        mark: str = ""  # the fence's character, or outside a fence that of the current run
        width: int = 0  # of the opener; 0 outside a fence
        run: int = 0
        place: str = "margin"
        prose: int = -1  # tokens of the paragraph, or -1 if it looks like code

    start = State()

    def step(self, state: State, symbol: str) -> State:
        mark, width, run, place, prose = state
        if symbol in CUES or (symbol == END and prose < 0):
            return state
        if symbol == END:
            return state._replace(prose=min(prose + 1, PROSE_IN_FENCE))
        if not width:
            return self._outside(state, symbol)
        if symbol == mark:
            return self.State(mark, width, min(run + 1, width), place)
        # "```python" inside a fence opens one: the backticks before it were stray.
        if run == width and (symbol == "\n" or place == "opener" or (place == "margin" and symbol not in LETTERS)):
            return self._outside(self.start, symbol)
        if symbol == "\n":
            return self.State(mark, width, 0, "margin", 0 if place == "margin" and prose < 0 else prose)
        if symbol in _BLANK and place == "margin":
            return self.State(mark, width, 0, place)
        code = symbol in "{}[]=_<>\\|;#/`" or (prose == 0 and symbol == LOWER and place == "margin")
        return self.State(mark, width, 0, "opener" if place == "opener" else "text", -1 if code else prose)

    def _outside(self, state: State, symbol: str) -> State:
        if symbol == state.mark:
            return state._replace(run=min(state.run + 1, 4))
        if state.run >= 3:
            return self.State(state.mark, state.run, 0, "margin" if symbol == "\n" else "opener")
        if symbol == "`" or (symbol == "~" and state.place == "margin"):
            return self.State(symbol, 0, 1, "text")
        margin = symbol == "\n" or (symbol in _BLANK and state.place == "margin")
        return self.State(place="margin" if margin else "text")

    def guards(self, state: State) -> int:
        if not state.width:
            return Trait.ANY if state.run >= 2 else Trait.NONE
        closed = state.run == state.width and state.place != "text"
        return Trait.NONE if closed or state.prose == PROSE_IN_FENCE else Trait.ANY


class InlineCode(Rule):
    """From a backtick to the next, within a line."""

    start = (0, False)  # tokens left, and whether the last character was a backtick

    def step(self, state: tuple[int, bool], symbol: str) -> tuple[int, bool]:
        left, in_run = state
        if symbol == "`":
            return state if in_run else (0 if left else INLINE_REACH, True)
        if symbol == END:
            return max(left - 1, 0), in_run
        return 0 if symbol == "\n" else left, False

    def guards(self, state: tuple[int, bool]) -> int:
        return Trait.ANY if state[0] else Trait.NONE


class Brackets(Rule):
    """JSON and its like: inside { } and [ ], where a bracket in a string does not count."""

    class State(NamedTuple):
        """`last` is "syntax" where a string may start, "word" in a word, "escape" after a backslash, or a break."""

        depth: int = 0
        quote: str = ""
        last: str = ""
        words: int = 0

    start = State()

    def step(self, state: State, symbol: str) -> State:
        depth, quote, last, words = state
        if symbol in CUES + END + HOLE or (not depth and symbol not in "{["):
            return state
        if last == "paragraph" and symbol not in _BLANK + "\n{}[]":  # only JSON's own layout continues after one
            return self.start
        if symbol == "\n":
            return self.State(depth, quote, "paragraph" if last in ("line", "paragraph") else "line", words)
        if quote and last != "paragraph":
            if symbol == quote and last != "escape":
                return self.State(depth)
            return self.State(depth, quote, "escape" if symbol == "\\" and last != "escape" else "")
        if symbol in "{[":
            return self.State(min(depth + 1, DEPTH), "", "syntax")
        if symbol in "}]":
            return self.State(depth - 1) if depth > 1 else self.start
        if symbol in "\"'" and last in ("syntax", "line"):
            return self.State(depth, symbol)
        if symbol in LETTERS:
            words += last != "word" or symbol == CASELESS  # a script with no spaces has about a word a token
            return self.State(depth, "", "word", words) if words <= BARE_WORDS else self.start
        if symbol in _BLANK:
            return self.State(depth, "", {"word": "", "paragraph": "syntax"}.get(last, last), words)
        if symbol == ")" and last == "digit" and depth == 1 and not words:
            return self.State(depth, "", "interval")
        if symbol == "." and last == "interval":  # as in "[0, 1)."
            return self.start
        last = "syntax" if symbol in ",:=(" else "digit" if symbol == DIGIT and not words else ""
        return self.State(depth, "", last, 0 if symbol in "=;_" else words)

    def guards(self, state: State) -> int:
        return Trait.ANY if state.depth else Trait.NONE


class CodeLine(Rule):
    """The rest of a line after an operator, a keyword or a code block's indent. Markdown's own signs are none."""

    class State(NamedTuple):
        """`last` is the previous symbol where it matters, or the indent so far as a number."""

        left: int = 0
        last: int | str = 0
        in_list: bool = False

    start = State()

    def step(self, state: State, symbol: str) -> State:
        left, last, in_list = state
        if symbol == END:
            return self.State(max(left - 1, 0), last, in_list)
        if symbol in CUES:
            return self.State(REACH if symbol == KEYWORD and last == "first word" else left, last, in_list)
        if symbol == "\n":
            return self.State(0, 0, in_list)
        if isinstance(last, int):
            if symbol in _BLANK:
                return self.State(0, min(last + (4 if symbol == "\t" else 1), 4), in_list)
            if symbol in "-*+>" + DIGIT:
                return self.State(0, "", True)
            code = (last == 4 and not in_list) or symbol in "<\\"
            return self.State(REACH * code, "first word" if symbol in LETTERS else "", in_list and last > 0)
        if symbol == "|":  # one divides a table's cells, and two are an operator
            return self.State(REACH * (last == "|"), "|", in_list)
        if symbol == "}":  # the brackets' own rule has seen to what they held
            return self.State(0, "", in_list)
        if (symbol == "/" and last == ":") or (last == "url" and symbol not in _BLANK):
            return self.State(left, "url", in_list)
        in_word = last in ("word", "first word")
        if symbol in "=<>\\^+" or (last == "_" and symbol in LETTERS + DIGIT) or (last == '"' and symbol == ":"):
            left = REACH
        if symbol in LETTERS:
            return self.State(left, last if in_word else "word", in_list)
        return self.State(left, symbol if symbol in '":' or (symbol == "_" and in_word) else "", in_list)

    def guards(self, state: State) -> int:
        indented = state.last in (3, 4) and not state.in_list  # the next token may bring the fourth space
        return Trait.ANY if state.left or indented else Trait.NONE


class Call(Rule):
    """A call's arguments. Prose puts a space before its own (, or is in a script that code is not written in."""

    start = (0, 0, False)  # depth, tokens left, and whether a name just ended

    def step(self, state: tuple[int, int, bool], symbol: str) -> tuple[int, int, bool]:
        depth, left, after_name = state
        if symbol in CUES:
            return state
        if symbol == END:
            return (depth, left - 1, after_name) if left > 1 else (0, 0, after_name)
        if symbol == "(" and (after_name or depth):
            return min(depth + 1, 4), REACH, False
        if symbol == ")" and depth:
            return depth - 1, left if depth > 1 else 0, False
        return depth, REACH if depth and symbol == "=" else left, symbol in LOWER + UPPER + DIGIT + "_"

    def guards(self, state: tuple[int, int, bool]) -> int:
        return Trait.ANY if state[0] else Trait.NONE


class Address(Rule):
    """The rest of a URL, a path, an email address or a dotted name."""

    start = "space"

    def step(self, state: str, symbol: str) -> str:
        if symbol in CUES + END:
            return state
        if symbol in _BLANK + "\n,)" + CASELESS + HOLE:
            return "space"
        if state == "address" or symbol in "/@" or (state == "dot" and symbol == LOWER):
            return "address"
        return "dot" if symbol == "." and state == "word" else "word"

    def guards(self, state: str) -> int:
        return Trait.ANY if state == "address" else Trait.NONE
