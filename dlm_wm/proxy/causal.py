"""How a causal language model reads a text of any length, wherever the model runs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlm_wm.detect.text.predictions import NO_TOKEN, TOP_TOKENS, Chat, Hints, Predictions, ProxyError
from dlm_wm.detect.text.readings import Reading
from dlm_wm.detect.text.weights import spelled
from dlm_wm.errors import WatermarkError
from dlm_wm.proxy.curves import GAP
from dlm_wm.proxy.spellings import same_tokens, translated
from dlm_wm.scheme.vocabulary import Vocabulary

# Where the prompt is unknown, a chat model reads the text as its answer to this.
STOCK_REQUEST = "Please write a detailed answer."
# A text's tokens in one forward pass. More context adds time and memory, but tells little more.
_CHUNK_FOR_PREDICTIONS = 1024
_CHUNK_FOR_WEIGHTS = 512


class Chunk(NamedTuple):
    """The input of one forward pass."""

    ids: list[int]
    given: int  # how many of them are only context. The rest get predictions.


class CausalProxy(ABC):
    """Cuts texts into chunks, and joins their predictions. A subclass runs the model."""

    vocabulary: Vocabulary  # the model's own
    context_length: int | None = None  # chunks are cut to fit this

    @abstractmethod
    def opening(self, prompt: str | Chat | None) -> list[int]:
        """What the model saw before it wrote the text: at least one token."""

    @abstractmethod
    def start_token(self) -> int:
        """What stands before a text that is read with no prompt at all."""

    @abstractmethod
    def run(self, chunks: list[Chunk]) -> list[Predictions | ProxyError]:
        """The predictions for each chunk's tokens after the given ones."""

    def predict(
        self, vocabulary: Vocabulary, texts: Sequence[np.ndarray], hints: Sequence[Hints]
    ) -> list[Predictions | ProxyError]:
        if same_tokens(vocabulary, self.vocabulary):
            return self._read(texts, hints)
        spelt = [spelled(vocabulary, ids) for ids in texts]
        own = [reading.tokens(self.vocabulary) for reading, _ in spelt]
        results = self._read([ids for ids, _ in own], hints)
        return [
            result
            if isinstance(result, ProxyError)
            else translated(result, self.vocabulary, own_offsets[:, 1], vocabulary, offsets[:, 1])
            for result, (_, own_offsets), (_, offsets) in zip(results, own, spelt, strict=True)
        ]

    def weigh(self, text: str) -> tuple[np.ndarray, np.ndarray]:
        """For keys of formats 1 and 2, whose curve was fitted with no prompt."""
        places, gaps = self.measure(text)
        return places, GAP.weights(gaps)

    def measure(self, text: str) -> tuple[np.ndarray, np.ndarray]:
        """Where each token that is not blank begins, and by how many nats the best other token beats it."""
        ids, offsets = Reading(text).tokens(self.vocabulary)
        found = _joined(self.run(self._chunks([self.start_token()], ids, _CHUNK_FOR_WEIGHTS)))
        if isinstance(found, ProxyError):
            raise found
        gaps = np.where(found.tokens[:, 0] == ids, found.logprobs[:, 1], found.logprobs[:, 0]) - found.written
        tails = np.array([len(text[start:end].lstrip()) for start, end in offsets.tolist()], np.int64)
        return (offsets[:, 1] - tails)[tails > 0], gaps[tails > 0]

    def _read(self, texts: Sequence[np.ndarray], hints: Sequence[Hints]) -> list[Predictions | ProxyError]:
        plans = [self._plan(ids, each.prompt) for ids, each in zip(texts, hints, strict=True)]
        results = iter(self.run([chunk for plan in plans if isinstance(plan, list) for chunk in plan]))
        return [_joined([next(results) for _ in plan]) if isinstance(plan, list) else plan for plan in plans]

    def _plan(self, ids: np.ndarray, prompt: str | Chat | None) -> list[Chunk] | ProxyError:
        try:
            opening = self.opening(prompt)
        except WatermarkError as error:
            return ProxyError(str(error))
        if self.context_length:
            opening = opening[-max(1, self.context_length // 2) :]
        known = np.where((ids >= 0) & (ids < self.vocabulary.size), ids, self.start_token())
        return self._chunks(opening, known, _CHUNK_FOR_PREDICTIONS)

    def _chunks(self, opening: list[int], ids: np.ndarray, size: int) -> list[Chunk]:
        """Each has the opening, and then the last quarter of the chunk before it."""
        if self.context_length:
            size = min(size, self.context_length + 1 - len(opening))  # the last token is never an input
        chunks, done = [], 0
        while done < len(ids):
            start = max(0, done - size // 4)
            chunks.append(Chunk(opening + ids[start : start + size].tolist(), len(opening) + done - start))
            done = start + size
        return chunks


def _joined(parts: list[Predictions | ProxyError]) -> Predictions | ProxyError:
    read = [Predictions(np.zeros(0), np.full((0, TOP_TOKENS), NO_TOKEN), np.zeros((0, TOP_TOKENS)))]
    for part in parts:
        if isinstance(part, ProxyError):
            return part
        read.append(part)
    return Predictions(
        np.concatenate([each.written for each in read]),
        np.concatenate([each.tokens for each in read]),
        np.concatenate([each.logprobs for each in read]),
    )
