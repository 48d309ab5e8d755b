"""What may happen to a text before it reaches the detector. Rates are shares of the words, or of the sentences."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Alternatives = Callable[[list[str], list[int]], list[str]]  # another word for each of some places
RATES = {
    "deletion": (0.1, 0.2, 0.3),
    "insertion": (0.1, 0.2, 0.3),
    "substitution": (0.1, 0.2, 0.3),
    "swap": (0.1, 0.2, 0.3),
    "reordering": (0.5, 1.0),
    "truncation": (0.25, 0.5, 0.625, 0.75),
    "burial": (0.5, 0.9, 0.98),  # the share of the result that is human text
}


@dataclass(frozen=True)
class Editor:
    """Makes each kind of edit to a text, at each of its rates."""

    human: list[str]  # words, in order
    alternatives: Alternatives
    rng: np.random.Generator

    def all_edits(self, text: str) -> dict[str, str]:
        return {
            f"{kind} {rate:g}": " ".join(getattr(self, kind)(text.split(), rate))
            for kind, rates in RATES.items()
            for rate in rates
        }

    def deletion(self, words: list[str], rate: float) -> list[str]:
        gone = set(self._places(len(words), rate).tolist())
        return [word for place, word in enumerate(words) if place not in gone]

    def insertion(self, words: list[str], rate: float) -> list[str]:
        for place in self._places(len(words), rate)[::-1]:
            words.insert(place, self._any_word())
        return words

    def substitution(self, words: list[str], rate: float) -> list[str]:
        for place in self._places(len(words), rate):
            words[place] = self._any_word()
        return words

    def swap(self, words: list[str], rate: float) -> list[str]:
        places = self._places(len(words), rate).tolist()
        for place, word in zip(places, self.alternatives(words, places), strict=True):
            words[place] = word
        return words

    def reordering(self, words: list[str], rate: float) -> list[str]:
        sentences = np.array(re.split(r"(?<=[.!?]) ", " ".join(words)), object)
        moved = self.rng.permutation(self._places(len(sentences), rate))
        sentences[moved] = sentences[np.roll(moved, 1)]
        return sentences.tolist()

    def truncation(self, words: list[str], rate: float) -> list[str]:
        return words[: round(len(words) * (1 - rate))]

    def burial(self, words: list[str], rate: float) -> list[str]:
        count, start = round(len(words) * rate / (1 - rate)), self.rng.integers(len(self.human))
        around = [self.human[(start + offset) % len(self.human)] for offset in range(count)]
        cut = self.rng.integers(count + 1)
        return around[:cut] + words + around[cut:]

    def _places(self, count: int, rate: float) -> np.ndarray:
        return np.sort(self.rng.choice(count, round(count * rate), replace=False))

    def _any_word(self) -> str:
        return self.human[self.rng.integers(len(self.human))]
