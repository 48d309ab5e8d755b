"""A list of names and numbers to look for."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from dlm_wm.detect.recovery.counting import count_listed
from dlm_wm.detect.recovery.observations import Observations
from dlm_wm.errors import WatermarkError
from dlm_wm.scheme.identity import NUMBER, Identity, from_fragments, identity_of, parse_identity, to_fragments
from dlm_wm.scheme.key import Key
from dlm_wm.scheme.layout import TABULATED

_RESCORED = 32
_ENUMERATED = 1 << 16  # salted identities, each of which takes eight hashes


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
        self._key = key

    def __len__(self) -> int:
        """Each identity counts once for each salt."""
        return len(self.names) << self._key.layout.salt_bits

    @cached_property
    def values(self) -> np.ndarray:
        return to_fragments(self._key, list(self.names), range(1 << self._key.layout.salt_bits))

    @cached_property
    def collisions(self) -> list[tuple[str, ...]]:
        """The groups of candidates that share an identity, and so cannot be told apart."""
        return [names for names in self.names.values() if len(names) > 1]

    def best(self, fragments: list[Observations], words: np.ndarray) -> tuple[np.ndarray, np.ndarray | None] | None:
        """The fragment values of the best match, and a histogram of the others' scores.

        A long list times every salt is too much to score. It is looked for among `words`, the leaders of the blind
        search, and may not be there.
        """
        layout = self._key.layout
        if layout.salt_bits and len(self.names) > 1 and len(self) > _ENUMERATED and layout.widths[0] <= TABULATED:
            return next(((word, None) for word in words if from_fragments(self._key, word) in self.names), None)
        columns = list(zip(fragments, self.values.T, strict=True))
        counts, leaders = np.zeros(len(self), int), np.arange(len(self))
        if len(self) > _RESCORED:
            counts += sum(count_listed(fragment, values) for fragment, values in columns)
            leaders = np.argpartition(-counts, _RESCORED)[:_RESCORED]
        counts[leaders] = sum(fragment.scores(fragment.hits(values[leaders])) for fragment, values in columns)
        winner = leaders[np.argmax(counts[leaders])]
        return self.values[winner], np.bincount(np.delete(counts, winner))


def _identities(key: Key, candidate: Identity) -> list[int]:
    """Digits may be an identity or a user's name, such as a customer number. They count as both."""
    bits = key.layout.bits
    if not isinstance(candidate, str) or (NUMBER.fullmatch(text := candidate.strip()) and not text.isdigit()):
        return [parse_identity(candidate, bits)]
    as_number = [int(text)] if NUMBER.fullmatch(text) and int(text) >> bits == 0 else []
    return list({identity_of(key, text), *as_number})
