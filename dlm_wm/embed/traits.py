"""What a token's spelling says about whether it, or the text after it, has one right form."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from dlm_wm.scheme.vocabulary import Vocabulary

# Words that state a value, or turn one around. These are English; digits and symbols count in every language.
_VALUE_WORDS = frozenset(
    "true false null none yes no not never cannot 't n't ’t zero one two three four five six seven eight nine "  # noqa: SIM905
    "ten eleven twelve twenty thirty forty fifty hundred thousand million billion half twice".split()
)
_CODE = re.compile(r"[=_<>\\|^+×÷]|\t|   $|^def$|^import$|^ ?(SELECT|INSERT|UPDATE)$")
_ASKS = re.compile(r"[?？+*=×÷^]")
_SYNTAX = re.compile(r"[\d{}\[\]()`]")


class Traits(NamedTuple):
    """Each is (tokens + 1,)."""

    exact: torch.Tensor  # a number, a value or syntax: neither replaced nor put in another's place
    braces: torch.Tensor  # how many of { and [ it opens, less those that it closes
    parentheses: torch.Tensor  # the same for a call's: prose puts a space before its own
    ticks: torch.Tensor  # how many ` it has
    code: torch.Tensor  # the rest of its line is code or a formula
    newline: torch.Tensor
    digit: torch.Tensor
    asks: torch.Tensor  # beside numbers, it asks for a calculation
    special: torch.Tensor

    @classmethod
    def of(cls, vocabulary: Vocabulary, device: torch.device) -> "Traits":
        columns = (torch.as_tensor(column, device=device) for column in _table(vocabulary))
        counts = ("braces", "parentheses", "ticks")
        return cls(*(each if name in counts else each.bool() for name, each in zip(cls._fields, columns, strict=True)))


@lru_cache(maxsize=8)
def _table(vocabulary: Vocabulary) -> np.ndarray:
    texts = vocabulary.tokenizer.decode_batch([[token] for token in range(vocabulary.size)])
    table = np.zeros((len(Traits._fields), vocabulary.size + 1), np.int64)
    for token, text in enumerate(texts):
        if not text.strip().isalpha() or _CODE.search(text):
            table[:-1, token] = _traits(text)
        table[0, token] |= text.strip().lower() in _VALUE_WORDS
    table[-1, list(vocabulary.special)] = 1
    return table


def _traits(text: str) -> tuple[int, ...]:
    code = bool(_CODE.search(text.rpartition("\n")[2]))
    return (
        code or bool(_SYNTAX.search(text)),
        sum(map(text.count, "{[")) - sum(map(text.count, "}]")),
        text.count("(") - text.count(" (") - text.count(")"),
        text.count("`"),
        code,
        "\n" in text,
        any(map(str.isdecimal, text)),
        bool(_ASKS.search(text)),
    )
