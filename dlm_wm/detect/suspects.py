"""A list of names and numbers to look for."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from dlm_wm.detect.counting import count_listed
from dlm_wm.detect.observations import Observations
from dlm_wm.errors import WatermarkError
from dlm_wm.scheme.identity import NUMBER, Identity, identity_of, parse_identity, to_fragments
from dlm_wm.scheme.key import Key

_RESCORED = 32


class Suspects:
    def __init__(self, key: Key, candidates: Iterable[Identity]) -> None:
        if isinstance(candidates, str | bytes):
            raise WatermarkError("Candidates are a list of names or numbers, not one string. Put it in a list.")
        self.names: dict[int, tuple[str, ...]] = {}
        for candidate in dict.fromkeys(candidates):
            for identity in _identities(key, candidate):
                self.names[identity] = (*self.names.get(identity, ()), str(candidate).strip())
        if not self.names:
            raise WatermarkError("The list of candidates is empty. Give one name or number a line.")
        self.values = to_fragments(key, list(self.names))

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def collisions(self) -> list[tuple[str, ...]]:
        """The groups of candidates that share an identity, and so cannot be told apart."""
        return [names for names in self.names.values() if len(names) > 1]

    def best(self, fragments: list[Observations]) -> tuple[np.ndarray, np.ndarray]:
        """The fragment values of the best match, and a histogram of the others' matches."""
        columns = list(zip(fragments, self.values.T, strict=True))
        counts, leaders = np.zeros(len(self), int), np.arange(len(self))
        if len(self) > _RESCORED:
            counts += sum(count_listed(fragment, values) for fragment, values in columns)
            leaders = np.argpartition(-counts, _RESCORED)[:_RESCORED]
        counts[leaders] = sum(fragment.hits(values[leaders]).sum(axis=1) for fragment, values in columns)
        winner = leaders[np.argmax(counts[leaders])]
        return self.values[winner], np.bincount(np.delete(counts, winner))


def _identities(key: Key, candidate: Identity) -> list[int]:
    """Digits may be an identity or a user's name, such as a customer number. They count as both."""
    bits = key.layout.bits
    if not isinstance(candidate, str) or (NUMBER.fullmatch(text := candidate.strip()) and not text.isdigit()):
        return [parse_identity(candidate, bits)]
    as_number = [int(text)] if NUMBER.fullmatch(text) and int(text) >> bits == 0 else []
    return list({identity_of(key, text), *as_number})
