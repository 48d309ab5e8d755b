"""How much each pair should count. The weights come from the text alone, so they cannot bend a p-value."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
from tokenizers.decoders import DecodeStream

from dlm_wm.detect.significance import MOST_WEIGHT
from dlm_wm.detect.text.readings import Reading
from dlm_wm.scheme.vocabulary import Vocabulary

Weigh = Callable[[str], tuple[np.ndarray, np.ndarray]]


@runtime_checkable
class Proxy(Protocol):
    """Anything that can say, from a text alone, which parts of it were free choices."""

    def weigh(self, text: str) -> tuple[np.ndarray, np.ndarray]:
        """Places in the text, and for each a weight from 0 to MOST_WEIGHT: how freely that character was chosen."""


def token_weights(weigh: Weigh, reading: Reading, offsets: np.ndarray) -> np.ndarray:
    """For a run of tokens at these offsets in the user's text: the highest weight that falls on each, or 0."""
    start, end = offsets[0, 0], offsets[-1, 1]
    if reading.origin is not None:
        start, end = reading.origin.searchsorted([start, end])
    places, given = weigh(reading.text[start:end])
    places = start + places if reading.origin is None else reading.origin[start + places]
    weights = np.zeros(len(offsets) + 1, np.uint8)
    np.maximum.at(weights, offsets[:, 1].searchsorted(places, "right"), given.clip(0, MOST_WEIGHT).astype(np.uint8))
    return weights[:-1]


def spelled(vocabulary: Vocabulary, ids: np.ndarray) -> tuple[Reading, np.ndarray]:
    """Token ids as text, and each token's offsets in it."""
    stream, pieces = DecodeStream(skip_special_tokens=True), []
    for token in ids.tolist():
        try:
            pieces.append(stream.step(vocabulary.tokenizer, token) or "" if 0 <= token < vocabulary.size else "")
        except Exception:  # tokenizers raises a bare Exception if a token changes text that was already decoded
            stream = DecodeStream(skip_special_tokens=True)
            pieces.append(stream.step(vocabulary.tokenizer, token) or "")
    edges = np.cumsum([0, *map(len, pieces)])
    return Reading("".join(pieces)), np.column_stack([edges[:-1], edges[1:]])
