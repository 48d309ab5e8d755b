"""Format 3: every pair of tokens gets a number u in (0, 1), from the key and the payload. docs/format.md specifies it.

A payload has several *parts*: its fragments, then for a wide payload its checks, and last its seal.
Each pair speaks for one part.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlm_wm.scheme import field
from dlm_wm.scheme.key import Key
from dlm_wm.scheme.layout import CHECK_EVERY, GRADED_FRAGMENT_BITS
from dlm_wm.scheme.vocabulary import Vocabulary

RANK_BITS = 23  # u = (rank + 0.5) / 2**RANK_BITS, which float32 holds exactly
BINS = 4096  # a pair falls in one of these, and each belongs to one part
MIX_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))  # SplitMix64's shifts and multipliers
# A fragment's value is cut into digits of (lowest bit, bits, first column), so that f(α) is three look-ups.
DIGITS = ((0, 4, 0), (4, 3, 16), (7, 3, 24))
DIGIT_COLUMNS = 32


def mix(x: np.ndarray) -> np.ndarray:
    """SplitMix64's finalizer (Steele, Lea and Flood 2014), on uint64."""
    for shift, multiplier in MIX_ROUNDS:
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(multiplier)
    return x ^ (x >> np.uint64(31))


def rank_of(x: np.ndarray) -> np.ndarray:
    """The mixer's top bits, as int64."""
    return (mix(x) >> np.uint64(64 - RANK_BITS)).astype(np.int64)


def lowest_holding_rank(colors: int) -> int:
    """A pair holds when its u is in the top 1/K, as it does by chance under the other formats."""
    return (1 << RANK_BITS) - (1 << RANK_BITS) // colors


def digit_columns(values: np.ndarray) -> np.ndarray:
    """(..., 3): the columns of `TokenWords.digits` that add up to pad + f(α) for each fragment value."""
    values = values.astype(np.int64)
    return np.stack([first + (values >> lowest) % (1 << bits) for lowest, bits, first in DIGITS], axis=-1)


class Codewords(NamedTuple):
    """What payloads say to the pairs of each part. Both are (payloads, parts) uint64."""

    values: np.ndarray  # the polynomial's coefficients; 0 for a check and for the seal
    offsets: np.ndarray  # 0 for a fragment, else a keyed hash of fragments. It is xored into the mixer's input.


class TokenWords(NamedTuple):
    """What the key says about each of n tokens, in each role that it can have in a pair."""

    last: np.ndarray  # (n,) uint64: for the mixer, as the pair's last token
    older: np.ndarray  # (n,) uint64: for the mixer, as the first of a context of two
    bins: np.ndarray  # (n, 3) int64: its share of the pair's bin as the last token, the one before, and the older one
    digits: np.ndarray  # (n, DIGIT_COLUMNS) uint64: as the token before, what each digit adds to pad + f(α)


class KeyedPairs(NamedTuple):
    """n pairs, with all that their u needs but the payload."""

    part: np.ndarray  # (n,) int64
    digits: np.ndarray  # (n, DIGIT_COLUMNS) uint64
    word: np.ndarray  # (n,) uint64

    def ranks(self, codewords: Codewords) -> np.ndarray:
        """(payloads, n): each pair's u, as a whole number below 2**RANK_BITS."""
        columns = digit_columns(codewords.values)[:, self.part]
        demand = self.digits[np.arange(len(self.part))[:, None], columns].sum(axis=-1) % np.uint64(field.Q)
        return rank_of(demand ^ codewords.offsets[:, self.part] ^ self.word)


class PairScorer:
    """A format 3 key bound to its vocabulary. Tokens are classes, and contexts are as `Fingerprint` has them."""

    def __init__(self, key: Key, vocabulary: Vocabulary) -> None:
        self._key, self._layout, self._size = key, key.layout, vocabulary.size
        self._labels = vocabulary.classes[False].labels
        self.fragments = len(key.layout.widths)
        checked = range(CHECK_EVERY, self.fragments, CHECK_EVERY) if key.layout.check_percent else range(0)
        # For each check: how many fragments it hashes, and its number among the parts.
        self.checks = {count: self.fragments + i for i, count in enumerate(checked)}
        self.seal = self.fragments + len(self.checks)  # the seal's number among the parts
        seal_bins, check_bins = (BINS * each // 100 for each in (key.layout.seal_percent, key.layout.check_percent))
        self.part_of_bin = np.concatenate(
            [
                np.full(seal_bins, self.seal),
                self.fragments + np.arange(check_bins) % max(1, len(self.checks)),
                np.arange(BINS - seal_bins - check_bins) % self.fragments,
            ]
        )
        # Tokens are hashed on first sight, so that a short text costs little.
        self._hashed = np.zeros(self._size, bool)
        self._words = np.zeros((self._size, 3), np.uint64)
        self.digits = np.zeros((self._size, DIGIT_COLUMNS), np.uint64)  # as in TokenWords, for each class seen

    def token_words(self, classes: np.ndarray) -> TokenWords:
        last, bins, older = self._words_of(classes).T
        shares = (bins[:, None] >> np.array([0, 16, 32], np.uint64)).astype(np.int64) % BINS
        return TokenWords(last, older, shares, self.digits[classes])

    def pairs(self, contexts: np.ndarray, tokens: np.ndarray) -> KeyedPairs:
        """contexts and tokens are (n,)."""
        part, word, previous = self.pair_words(contexts, tokens)
        return KeyedPairs(part, self.digits[previous], word)

    def pair_words(self, contexts: np.ndarray, tokens: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `pairs`, in less memory: each pair's part, its word, and its row of `digits`."""
        older, previous = np.divmod(contexts, self._size)
        word, bins, _ = self._words_of(tokens).T
        bins = bins % BINS + (self._words_of(previous)[:, 1] >> 16) % BINS
        if self._layout.context == 2:
            _, older_bins, older_word = self._words_of(older).T
            word, bins = word ^ older_word, bins + (older_bins >> 32) % BINS
        return self.part_of_bin[bins % BINS], word, previous

    def codewords(self, fragments: np.ndarray) -> Codewords:
        """From `to_fragments`' (payloads, fragments)."""
        values, offsets = np.zeros((2, len(fragments), self.seal + 1), np.uint64)
        values[:, : self.fragments], state = fragments, np.zeros(len(fragments), np.uint64)
        for j in range(self.fragments):
            state = mix(state ^ self.chain_words[j, values[:, j]])
            offsets[:, self.checks.get(j + 1, self.seal)] = state  # the last fragment's state is the seal's
        return Codewords(values, offsets)

    @cached_property
    def chain_words(self) -> np.ndarray:
        """(fragments, 1024) uint64: a keyed word for each value of each fragment, from which the offsets are mixed."""
        messages = [bytes([j, group]) for j in range(self.fragments) for group in range(1 << GRADED_FRAGMENT_BITS - 3)]
        return self._hash(b"chain", messages).reshape(self.fragments, -1)

    def _hash(self, purpose: bytes, messages: list[bytes]) -> np.ndarray:
        digests = b"".join(self._key.hash(purpose, message, 64) for message in messages)
        return np.frombuffer(digests, ">u8").astype(np.uint64).reshape(-1, 8)

    def _words_of(self, classes: np.ndarray) -> np.ndarray:
        if not (known := self._hashed[classes]).all():
            new = np.unique(classes[~known])
            words = self._hash(b"graded", [self._labels[each] for each in new.tolist()])
            self._words[new] = words[:, [0, 1, 4]]
            self.digits[new] = _digit_table(words[:, 2] % field.Q, words[:, 3] % field.Q)
            self._hashed[new] = True
        return self._words[classes]


def _digit_table(points: np.ndarray, pads: np.ndarray) -> np.ndarray:
    """(n, DIGIT_COLUMNS), for n values of α. The first digit's columns include the pad."""
    powers, table = field.powers(points, GRADED_FRAGMENT_BITS), np.zeros((DIGIT_COLUMNS, len(points)), np.uint64)
    table[0] = pads
    for lowest, bits, first in DIGITS:
        for bit in range(bits):
            done = table[first : first + (1 << bit)]
            table[first + (1 << bit) : first + (2 << bit)] = (done + powers[lowest + bit]) % field.Q
    return table.T
