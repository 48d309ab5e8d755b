"""A tokenizer, and the classes of its tokens: which count as one, and which do not count."""

import hashlib
import unicodedata
from functools import cached_property
from typing import Any

import numpy as np
from tokenizers import Tokenizer

from dlm_wm.errors import WatermarkError

DUMMY = -1
_UNSEEN = -9
QUOTES = str.maketrans(dict.fromkeys("‘’‚‛‹›′", "'") | dict.fromkeys("“”„‟«»", '"'))


def fold(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().translate(QUOTES).strip()


class TokenClasses:
    """Token ids to classes, worked out on first sight so that a short text costs little.

    A class is the first id seen with a label. Only labels are hashed, so no result depends on that order.
    """

    def __init__(self, vocabulary: "Vocabulary", paper: bool) -> None:
        self._vocabulary, self._paper = vocabulary, paper
        self._first: dict[bytes, int] = {}
        self._table = np.full(vocabulary.size + 1, _UNSEEN)
        self._table[-1] = DUMMY  # for every id that the tokenizer lacks
        self.labels: dict[int, bytes] = {}

    def __call__(self, ids: np.ndarray) -> np.ndarray:
        size = self._vocabulary.size
        ids = np.where((ids >= 0) & (ids < size), ids, size)
        for token in np.unique(ids[self._table[ids] == _UNSEEN]).tolist():
            label = self._label(token)
            if label is not None:
                self.labels[token] = label
            self._table[token] = DUMMY if label is None else self._first.setdefault(label, token)
        return self._table[ids]

    def _label(self, token: int) -> bytes | None:
        tokenizer = self._vocabulary.tokenizer
        spelling = tokenizer.id_to_token(token)
        if spelling is None or token in self._vocabulary.special:
            return None
        if self._paper:
            return b"i" + token.to_bytes(4)
        text = tokenizer.decode([token])
        if "\ufffd" in text:
            return b"v" + spelling.encode()
        folded = fold(text)
        return b"t" + folded.encode() if folded else None


class Vocabulary:
    """A loaded tokenizer, with its digest and its token classes."""

    def __init__(self, name: str, tokenizer: Tokenizer, revision: str | None = None) -> None:
        tokenizer.no_truncation()
        tokenizer.no_padding()
        added = tokenizer.get_added_tokens_decoder()
        self.name, self.tokenizer, self.revision = name, tokenizer, revision
        self.size = max(tokenizer.get_vocab_size(with_added_tokens=False), max(added, default=0) + 1)
        self.special = frozenset(token for token, entry in added.items() if entry.special)
        self.classes = {paper: TokenClasses(self, paper) for paper in (False, True)}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.name, self.tokenizer, self.revision)

    @cached_property
    def sha256(self) -> str:
        spellings = ((self.tokenizer.id_to_token(token) or "").encode() for token in range(self.size))
        return hashlib.sha256(b"".join(len(spelling).to_bytes(4) + spelling for spelling in spellings)).hexdigest()

    @cached_property
    def not_words(self) -> np.ndarray:
        """Which tokens are special, whitespace or broken bytes."""
        classes = self.classes[False]
        return np.array([c == DUMMY or classes.labels[c][:1] == b"v" for c in classes(np.arange(self.size)).tolist()])

    def encode(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False).ids

    def decode(self, ids: list[int]) -> str:
        return self.tokenizer.decode([token for token in ids if 0 <= token < self.size])

    def check_same(self, tokenizer: Any) -> None:
        """Refuse a tokenizer with another vocabulary: what it marked could never be read."""
        id_of = tokenizer.token_to_id if isinstance(tokenizer, Tokenizer) else tokenizer.convert_tokens_to_ids
        probes = [token for token in range(0, self.size, max(1, self.size // 97)) if token not in self.special]
        if any(id_of(self.tokenizer.id_to_token(token) or "") != token for token in probes):
            raise WatermarkError(
                f"This model's tokenizer does not match the key's, {self.name}. Make a key for this model."
            )
