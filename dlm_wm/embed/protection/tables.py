"""All the rules, compiled for one vocabulary and stacked, so that one lookup advances them all."""

from collections.abc import Hashable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch

from dlm_wm.embed.protection.code_rules import Address, Brackets, Call, CodeLine, Fence, InlineCode
from dlm_wm.embed.protection.lexicon import CurrentLanguage, Lexicon
from dlm_wm.embed.protection.ngrams import WEIGHTS, token_codes
from dlm_wm.embed.protection.prose_rules import Calculation, ListItem, Names, Opening, Parenthesis, Series, Unit
from dlm_wm.embed.protection.rule import Rule, Trait
from dlm_wm.embed.protection.spelling import spellings_of
from dlm_wm.embed.protection.thinking import TOOL_MARKERS, Between, Markers, thinking_of
from dlm_wm.scheme.vocabulary import Vocabulary


@cache
def rules() -> list[Rule]:
    """Every rule but that for thinking, which depends on the model."""
    return [
        *(Opening(), Calculation(), Unit(), Parenthesis(), Names(), ListItem(), Series(), CurrentLanguage()),
        *(Fence(), InlineCode(), Brackets(), CodeLine(), Call(), Address(), Between(TOOL_MARKERS, Trait.ANY)),
    ]


class DeviceTables(NamedTuple):
    """The arrays of `RuleTables` on one device."""

    kinds: torch.Tensor
    transitions: torch.Tensor
    rule_of: torch.Tensor
    guards: torch.Tensor
    thinking: torch.Tensor
    traits: torch.Tensor
    codes: torch.Tensor
    continuations: torch.Tensor
    weights: torch.Tensor


class RuleTables:
    """The states of all rules are numbered in one series, the thinking rule's first.

    kinds (rows, rules): `transitions[state + kinds[token]]` is each rule's state after a token.
    rule_of, guards (states,): a state's rule, and the traits that make a token fixed in it.
    thinking (the thinking rule's states,): whether the state is inside thinking.
    traits, common, codes (rows,), continuations: see `Lexicon` and `token_codes`.
    """

    def __init__(self, vocabulary: Vocabulary, words: tuple[str, ...], markers: Markers) -> None:
        spellings = spellings_of(vocabulary)
        thinking = thinking_of(vocabulary, markers)
        self.rules = [thinking.rule, *rules()]
        compiled = [(thinking.kinds, thinking.transitions), *(rule.compile(spellings) for rule in rules())]
        self._numbers: list[dict[Hashable, int]] = []
        kinds, transitions, guards = [], list[np.ndarray](), list[int]()
        for rule, (kind, table) in zip(self.rules, compiled, strict=True):
            first = len(guards)
            kinds.append(sum(map(len, transitions)) + kind * table.shape[1] - first)
            transitions.append(table.ravel().astype(np.int32) + first)
            self._numbers.append({state: first + number for state, number in rule.machine[0].items()})
            guards += [int(rule.guards(state)) for state in rule.machine[0]]
        self.kinds, self.transitions = np.stack(kinds, 1).astype(np.int32), np.concatenate(transitions)
        self.rule_of = np.repeat(np.arange(len(self.rules)), [len(numbers) for numbers in self._numbers])
        self.guards = np.array(guards)
        self.thinking = np.array([state.inside for state in self.rules[0].machine[0]])
        self.thinking_closed = self._numbers[0][Between.closed]
        self.codes, self.weights = token_codes(spellings), WEIGHTS
        lexicon = Lexicon(vocabulary, self.codes, words)
        self.traits, self.common, self.continuations = lexicon.traits, lexicon.common, lexicon.continuations
        self._on_device: dict[torch.device, DeviceTables] = {}

    def column(self, kind: type[Rule]) -> int:
        """The place of the first rule of that class."""
        return next(column for column, rule in enumerate(self.rules) if isinstance(rule, kind))

    def number(self, kind: type[Rule], state: Hashable) -> int:
        return self._numbers[self.column(kind)][state]

    def start(self) -> np.ndarray:
        """(rules,): each rule's first state."""
        return np.array([numbers[rule.start] for rule, numbers in zip(self.rules, self._numbers, strict=True)])

    def on(self, device: torch.device) -> DeviceTables:
        if device not in self._on_device:
            with torch.inference_mode(False):  # they outlive the call that first needs them
                arrays = (torch.as_tensor(getattr(self, name), device=device) for name in DeviceTables._fields)
                self._on_device[device] = DeviceTables(*arrays)
        return self._on_device[device]


@lru_cache(maxsize=8)
def rule_tables(vocabulary: Vocabulary, words: tuple[str, ...], markers: Markers) -> RuleTables:
    return RuleTables(vocabulary, words, markers)
