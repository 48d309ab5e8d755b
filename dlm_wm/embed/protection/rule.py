"""A rule is a small state machine over characters. Compiled, it takes a whole token in one table lookup."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from enum import IntFlag, auto
from functools import cached_property
from typing import Any

import numpy as np

from dlm_wm.embed.protection.spelling import ALPHABET, Spellings, Strings


class Trait(IntFlag):
    """What a token is, whatever its place. A rule's state says which traits make a token fixed there."""

    NONE = 0
    ANY = auto()  # every token has it, so a state that guards it protects the position
    EXACT = auto()  # a digit, syntax, a special token or a word of the operator's
    CAPITAL = auto()  # starts with a capital
    PROPER = auto()  # starts with a capital, and the vocabulary says that it is seldom written without
    JOINED = auto()  # starts with a letter or digit and no space, so it continues a word
    BARE_WORD = auto()  # with no space before it, starts a listed word
    PARENTHESIS = auto()  # a space and (, with nothing after them
    LANGUAGE = auto()  # starts a listed word in the first language. Each higher bit is the next language.


class Rule(ABC):
    """To add one, write `start`, `step` and `guards`, and list it in `tables.py`.

    A state is any hashable value. Only those reachable from `starts` are compiled, so counters must stop somewhere.
    """

    start: Hashable
    alphabet = ALPHABET

    @abstractmethod
    def step(self, state: Any, symbol: str) -> Hashable:
        """The state after one symbol."""

    @abstractmethod
    def guards(self, state: Any) -> int:
        """The traits that make the next token fixed."""

    def starts(self) -> list[Hashable]:
        """Every state in which a text can begin."""
        return [self.start]

    def read(self, spellings: Spellings) -> Strings:
        """Each token as a string of the alphabet."""
        return spellings.shapes

    @cached_property
    def machine(self) -> tuple[dict[Any, int], np.ndarray]:
        """Each state's number, and the transitions (symbols, states)."""
        states = list(dict.fromkeys(self.starts()))
        numbers, rows = {state: number for number, state in enumerate(states)}, []
        for state in states:  # it grows as new states are reached
            following = [self.step(state, symbol) for symbol in self.alphabet]
            for each in following:
                if each not in numbers:
                    numbers[each] = len(states)
                    states.append(each)
            rows.append([numbers[each] for each in following])
        return numbers, np.array(rows, np.int16).T.copy()

    def compile(self, spellings: Spellings) -> tuple[np.ndarray, np.ndarray]:
        """Each token's kind (rows,), and the transitions (kinds, states). Tokens of a kind act alike in every state."""
        states, by_symbol = self.machine
        effects = {"": np.arange(len(states), dtype=np.int16)}
        steps = dict(zip(self.alphabet, by_symbol, strict=True))
        first_alike: dict[bytes, str] = {}
        alike = {ord(symbol): first_alike.setdefault(row.tobytes(), symbol) for symbol, row in steps.items()}

        def effect(symbols: str) -> np.ndarray:
            for end in range(1, len(symbols) + 1):
                if symbols[:end] not in effects:
                    effects[symbols[:end]] = steps[symbols[end - 1]].take(effects[symbols[: end - 1]])
            return effects[symbols]

        strings, kinds = self.read(spellings), dict[bytes, int]()
        kind_of = [kinds.setdefault(effect(each.translate(alike)).tobytes(), len(kinds)) for each in strings.distinct]
        transitions = np.frombuffer(b"".join(kinds), np.int16).reshape(len(kinds), -1)
        return np.array(kind_of)[strings.indices], transitions
