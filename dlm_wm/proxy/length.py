"""A proxy that needs no model: a long word's first token is more often a free choice than any other token."""

import re

import numpy as np

from dlm_wm.proxy.curves import LETTERS

_PIECE = re.compile(r"([^\W\d_]+)|\S")


class WordLength:
    """Weighs each word by its number of letters."""

    def measure(self, text: str) -> tuple[np.ndarray, np.ndarray]:
        """Where each word or other character begins, and its number of letters."""
        pieces = ((match.start(), len(match[1] or "")) for match in _PIECE.finditer(text))
        places, letters = np.fromiter(pieces, np.dtype((np.int64, 2))).T
        return places, letters

    def weigh(self, text: str) -> tuple[np.ndarray, np.ndarray]:
        places, letters = self.measure(text)
        return places, LETTERS.weights(letters)
