"""A key bound to its vocabulary: what it says about each pair, for embedding and detection alike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlm_wm.errors import WatermarkError
from dlm_wm.scheme import field
from dlm_wm.scheme.graded import PairScorer, lowest_holding_rank
from dlm_wm.scheme.key import Key
from dlm_wm.scheme.vocabulary import Vocabulary


@dataclass(frozen=True)
class Points:
    """What n predecessors ask of any identity: which polynomial to evaluate, and where."""

    fragment: np.ndarray  # (n,)
    terms: np.ndarray  # (widest fragment, n): the powers of α
    pad: np.ndarray  # (n,)
    colors: int

    def demands(self, values: np.ndarray) -> np.ndarray:
        """(n,): the color that each predecessor demands, under an identity's fragment values."""
        return (field.evaluate(self.terms, values[self.fragment], self.pad) & (self.colors - 1)).astype(np.int64)


class Fingerprint:
    """A key bound to its vocabulary.

    A context is the class of the preceding token, or with context 2 the code that `join` gives the preceding two.
    """

    def __init__(self, key: Key, vocabulary: Vocabulary) -> None:
        if vocabulary.sha256 != key.vocabulary_sha256:
            raise WatermarkError(
                f"The tokenizer of {vocabulary.name} does not match the key: its vocabulary is not the one that the "
                f"key was made with ({key.tokenizer}). Name a copy of that one with --tokenizer."
            )
        self.key, self.layout, self.vocabulary = key, key.layout, vocabulary
        self.classes = vocabulary.classes[key.layout.paper]
        self._digests = np.zeros((vocabulary.size, 4), np.uint64)
        self._hashed = np.zeros(vocabulary.size, bool)
        self._terms = np.zeros((vocabulary.size, self.layout.widths[0]), np.uint64)
        self._raised = np.zeros(vocabulary.size, bool)

    @cached_property
    def scorer(self) -> PairScorer:
        """Under a graded format, this takes the place of `colors` and `points`."""
        return PairScorer(self.key, self.vocabulary)

    def join(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first * self.vocabulary.size + second

    def holds(self, contexts: np.ndarray, tokens: np.ndarray, fragments: np.ndarray) -> np.ndarray:
        """(n,): which pairs of contexts and token classes hold for one payload, under any format."""
        fragments = fragments.astype(np.uint64)
        if not self.key.format.graded:
            return self.points(contexts).demands(fragments) == self.colors(tokens)
        ranks = self.scorer.pairs(contexts, tokens).ranks(self.scorer.codewords(fragments[None]))[0]
        return ranks >= lowest_holding_rank(self.layout.colors)

    def colors(self, classes: np.ndarray) -> np.ndarray:
        return (self._token_words(classes)[..., 0] % self.layout.colors).astype(np.int64)

    def points(self, contexts: np.ndarray) -> Points:
        layout = self.layout
        words = self._token_words(contexts) if layout.context == 1 else self._context_words(contexts)
        return Points(
            fragment=(words[:, 1] % len(layout.widths)).astype(np.int64),
            terms=self._token_terms(contexts, words) if layout.context == 1 else self._powers(words),
            pad=np.zeros(len(words), np.uint64) if layout.paper else words[:, 3] % field.Q,
            colors=layout.colors,
        )

    def _powers(self, words: np.ndarray) -> np.ndarray:
        return field.powers(words[:, 2] % field.Q, self.layout.widths[0])

    def _token_terms(self, classes: np.ndarray, words: np.ndarray) -> np.ndarray:
        if not (known := self._raised[classes]).all():
            new, first = np.unique(classes[~known], return_index=True)
            self._terms[new] = self._powers(words[~known][first]).T
            self._raised[new] = True
        return self._terms[classes].T

    def _words(self, purpose: bytes, messages: list[bytes]) -> np.ndarray:
        digests = b"".join(self.key.hash(purpose, message) for message in messages)
        return np.frombuffer(digests, ">u8").astype(np.uint64).reshape(-1, 4)

    def _token_words(self, classes: np.ndarray) -> np.ndarray:
        if not (known := self._hashed[classes]).all():
            new = np.unique(classes[~known])
            self._digests[new] = self._words(b"token", [self.classes.labels[c] for c in new.tolist()])
            self._hashed[new] = True
        return self._digests[classes]

    def _context_words(self, contexts: np.ndarray) -> np.ndarray:
        labels = self.classes.labels
        pairs = (divmod(context, self.vocabulary.size) for context in contexts.tolist())
        return self._words(b"context", [len(labels[a]).to_bytes(4) + labels[a] + labels[b] for a, b in pairs])
