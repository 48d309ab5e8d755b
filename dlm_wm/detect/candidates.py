"""A list of names and numbers to look for."""

import unicodedata
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from dlm_wm.errors import WatermarkError
from dlm_wm.scheme.identity import NUMBER, Identity, identity_of, parse_identity, to_fragments
from dlm_wm.scheme.key import Key

_ENUMERATED = 1 << 16  # payloads, each of which takes eight hashes


class Candidates:
    """The identities of a list under one key, each with the entries that stand for it."""

    def __init__(self, key: Key, candidates: Iterable[Identity]) -> None:
        if isinstance(candidates, str | bytes):
            raise WatermarkError("Candidates are a list of names or numbers, not one string. Put it in a list.")
        groups: dict[int, list[Identity]] = {}
        for candidate in dict.fromkeys(candidates):
            for identity in _identities(key, candidate):
                groups.setdefault(identity, []).append(candidate)
        self.names = {identity: _names(group) for identity, group in groups.items()}
        if not self.names:
            raise WatermarkError("The list of candidates is empty. Give one name or number a line.")
        self._key = key
        self.payloads = len(self.names) << key.layout.salt_bits
        # A long list times every salt is too much to score. It is looked for among the leaders of a blind search.
        self.enumerable = not key.layout.salt_bits or len(self.names) == 1 or self.payloads <= _ENUMERATED

    def __contains__(self, identity: object) -> bool:
        return identity in self.names

    @cached_property
    def values(self) -> np.ndarray:
        """(payloads, fragments): the fragment values of each identity under each salt."""
        return to_fragments(self._key, list(self.names), range(1 << self._key.layout.salt_bits))

    @cached_property
    def collisions(self) -> list[tuple[str, ...]]:
        """The groups of candidates that share an identity, and so cannot be told apart."""
        return [names for names in self.names.values() if len(names) > 1]


def _names(group: list[Identity]) -> tuple[str, ...]:
    """One name for each person. A list's row may give a name and the identity derived from it: those two are one."""
    if len(group) == 1:
        return (str(group[0]).strip(),)
    spelt = [unicodedata.normalize("NFC", str(each).strip()) for each in group]
    derived = {name for each, name in zip(group, spelt, strict=True) if isinstance(each, str)}
    same = {
        name
        for each, name in zip(group, spelt, strict=True)
        if any(unicodedata.normalize("NFC", other) in derived - {name} for other in getattr(each, "row", ()))
    }
    return tuple(name for name in dict.fromkeys(spelt) if name not in same) or (spelt[0],)


def _identities(key: Key, candidate: Identity) -> list[int]:
    """Digits may be an identity or a user's name, such as a customer number. They count as both."""
    bits = key.layout.bits
    if not isinstance(candidate, str) or (NUMBER.fullmatch(text := candidate.strip()) and not text.isdigit()):
        return [parse_identity(candidate, bits)]
    as_number = [int(text)] if NUMBER.fullmatch(text) and int(text) >> bits == 0 else []
    return list({identity_of(key, text), *as_number})
