"""Text between two markers: a model's thinking, which its user is not shown, and its tool calls."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dlm_wm.embed.protection.prompts import answer_start
from dlm_wm.embed.protection.rule import Rule, Trait
from dlm_wm.embed.protection.spelling import Spellings, Strings, spellings_of
from dlm_wm.errors import WatermarkError
from dlm_wm.scheme.vocabulary import Vocabulary

Markers = tuple[str, str]

# A tokenizer that has a closing marker as one token belongs to that family. Any other gets the first.
THINKING_MARKERS = [
    ("<think>", "</think>"),
    ("[THINK]", "[/THINK]"),
    ("<seed:think>", "</seed:think>"),
    ("<|START_THINKING|>", "<|END_THINKING|>"),
    ("<|channel>", "<channel|>"),
    ("◁think▷", "◁/think▷"),
    ("<mm:think>", "</mm:think>"),
    ("<ernie:think>", "</ernie:think>"),
    ("<ifm|think>", "</ifm|think>"),
    ("<|plamo:begin_think:plamo|>", "<|plamo:end_think:plamo|>"),
]
_HARMONY = ("<|channel|>analysis<|message|>", "<|end|>")  # other families have <|end|> too
TOOL_MARKERS = ("<tool_call>", "</tool_call>")
_LONGEST_MARKER = 64
_UNRELATED = "\0"


def thinking_markers(vocabulary: Vocabulary, given: Sequence[str] | None = None) -> Markers:
    """The operator's markers, checked, or else those of the tokenizer's family."""
    if given is None:
        has = vocabulary.tokenizer.token_to_id
        if has("<|channel|>") is not None:
            return _HARMONY
        return next((pair for pair in THINKING_MARKERS if has(pair[1]) is not None), THINKING_MARKERS[0])
    pair = isinstance(given, list | tuple) and len(given) == 2
    if not pair or not all(isinstance(each, str) and 0 < len(each.strip()) <= _LONGEST_MARKER for each in given):
        raise WatermarkError(
            f"thinking must be an opening and a closing marker of 1 to {_LONGEST_MARKER} characters each, such as "
            f"('<think>', '</think>'), not {given!r}."
        )
    return given[0].strip(), given[1].strip()


class Between(Rule):
    """From an opening marker to a closing one, however they are cut into tokens.

    The opening marker counts only at the start of a line or as a token of its own: prose may mention it.
    """

    class State(NamedTuple):
        """`closed` is the state after the token that ends a closing marker."""

        inside: bool = False
        matched: str = ""  # the longest end of the text that begins a marker
        margin: bool = True
        closed: bool = False

    start = State()
    closed = State(closed=True)
    _NEXT_TOKEN = "\1"

    def __init__(self, markers: Markers, guarded: Trait = Trait.NONE) -> None:
        self.opener, self.closer = markers
        self.alphabet = "".join(dict.fromkeys(self.opener + self.closer + " \n" + _UNRELATED + self._NEXT_TOKEN))
        self._guarded = guarded

    def starts(self) -> list[Hashable]:
        return [self.start, self.closed]

    def read(self, spellings: Spellings) -> Strings:
        edges = {self.opener[0], self.opener[-1], self.closer[0], self.closer[-1], "\n"}
        both, plain = self.opener + _UNRELATED + self.closer, self._NEXT_TOKEN + _UNRELATED

        def symbols(text: str) -> str:
            own_token = "\n" if text.strip() == self.opener else ""
            return self._NEXT_TOKEN + own_token + "".join(c if c in self.alphabet else _UNRELATED for c in text)

        strings = [
            plain if edges.isdisjoint(text) and text.strip() not in both else symbols(text) for text in spellings.texts
        ]
        return Strings.of([*strings[:-2], plain, ""])

    def step(self, state: State, symbol: str) -> State:
        if symbol == self._NEXT_TOKEN:
            return self.start if state.closed else state
        if state.closed or (symbol == " " and state.matched + " " not in self.opener + self.closer):
            return state  # WordPiece decodes a marker with spaces in it
        text = state.matched + symbol
        if not state.inside and text == self.opener and state.margin:
            return self.State(True, "", False)
        if text.endswith(self.closer):
            return self.closed
        if not state.inside and state.margin and self.opener.startswith(text):
            return self.State(False, text)
        matched = next(text[cut:] for cut in range(len(text) + 1) if self.closer.startswith(text[cut:]))
        return self.State(state.inside, matched, symbol == "\n" and not state.inside)

    def guards(self, state: State) -> int:
        if state.inside and self._guarded:
            return self._guarded
        return Trait.ANY if len(state.matched) > 1 else Trait.NONE  # a marker must be spelled right


class Thinking:
    """The thinking rule, compiled for one vocabulary, for use on the host."""

    def __init__(self, vocabulary: Vocabulary, markers: Markers) -> None:
        self.rule, self._spellings = Between(markers), spellings_of(vocabulary)
        self.kinds, self.transitions = self.rule.compile(self._spellings)

    def states(self, ids: np.ndarray, state: Between.State = Between.start) -> list[Between.State]:
        """The state before the first token, and after each."""
        numbers = self.rule.machine[0]
        found, table = [numbers[state]], self.transitions.tolist()
        for kind in self.kinds[self._spellings.rows(ids)].tolist():
            found.append(table[kind][found[-1]])
        states = list(numbers)
        return [states[number] for number in found]

    def after_prompt(self, prompt: np.ndarray, answer: int) -> Between.State:
        """Only the answer that the prompt ends in, from the index `answer`, can have opened the thinking."""
        if "".join(self._spellings.pieces(prompt[-_LONGEST_MARKER:])).rstrip().endswith(self.rule.opener):
            return Between.State(True, "", False)
        last = self.states(prompt[answer:])[-1]
        return last if last.inside or last.matched else Between.start


@lru_cache(maxsize=8)
def thinking_of(vocabulary: Vocabulary, markers: Markers) -> Thinking:
    return Thinking(vocabulary, markers)


def hidden_tokens(
    vocabulary: Vocabulary, prompt: np.ndarray, output: np.ndarray, thinking: Sequence[str] | None = None
) -> np.ndarray:
    """(len(output),) bool: which tokens are thinking, its markers included."""
    reader, prompt = thinking_of(vocabulary, thinking_markers(vocabulary, thinking)), np.asarray(prompt, np.int64)
    states = reader.states(output, reader.after_prompt(prompt, answer_start(vocabulary, prompt)))
    hidden = [before.inside or after.inside for before, after in pairwise(states)]
    for index in reversed(range(len(hidden) - 1)):  # an opening marker's first tokens are known only by its last
        hidden[index] |= hidden[index + 1] and bool(states[index + 1].matched)
    return np.array(hidden, bool)
