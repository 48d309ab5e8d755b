"""`scheme.graded` in the integers that every torch device has, so that it agrees with the detector bit for bit."""

from typing import NamedTuple

import numpy as np
import torch

from dlm_wm.embed.tokens import per_device, tables_of, with_sentinels
from dlm_wm.scheme import graded, levels
from dlm_wm.scheme.field import Q
from dlm_wm.scheme.fingerprint import Fingerprint


class Pairs(NamedTuple):
    """Pairs of any shape, with all that their u needs but the payload."""

    previous: torch.Tensor  # the class of the token before the last
    part: torch.Tensor
    word: torch.Tensor  # for the mixer
    tag: torch.Tensor  # a 64-bit hash, by which a repeat is known
    closed: torch.Tensor  # whether all its tokens are known. If not, the rest means nothing.


class GradedTables:
    """What a key says about every token class, on one device. All identities share it."""

    def __init__(self, fingerprint: Fingerprint, device: torch.device) -> None:
        words = fingerprint.scorer.token_words(tables_of(fingerprint, device).stand_ins)
        self._context = fingerprint.layout.context

        def table(*columns: np.ndarray) -> torch.Tensor:
            stacked = np.column_stack([each.view(np.int64) for each in columns])
            return torch.as_tensor(with_sentinels(stacked), device=device)

        # An unknown token's share of the bin is so large that the sum lands among the bins of no part.
        unknown = 3 * graded.BINS
        self._last = table(words.bins[:, 0], words.last)
        self._previous = table(words.bins[:, 1], graded.mix(words.digits[:, 0]))
        self._older = table(words.bins[:, 2], words.older)
        for each in (self._last, self._previous, self._older):
            each[-2:, 0] = unknown
        self._digits = table(words.digits)
        parts = np.append(np.tile(fingerprint.scorer.part_of_bin, 3), np.full(2 * unknown + 1, -1))
        self._part_of_bin = torch.as_tensor(parts, device=device)
        self._score_of_cell = torch.as_tensor(levels.DEFAULT_TABLE[levels.LEVEL_OF_CELL], device=device).long()

    def pairs(self, older: torch.Tensor, previous: torch.Tensor, last: torch.Tensor) -> Pairs:
        """From three tensors of classes that broadcast together. A negative class is an unknown token."""
        own = self._last[last]
        bins, tag = (own + self._previous[previous]).unbind(-1)
        word = own[..., 1]
        if self._context == 2:
            older_bins, older_word = self._older[older].unbind(-1)
            bins, word, tag = bins + older_bins, word ^ older_word, tag + older_word
        part = self._part_of_bin[bins]
        return Pairs(previous, part, word, tag, part >= 0)

    def ranks(self, pairs: Pairs, codewords: torch.Tensor) -> torch.Tensor:
        """Each pair's u as a whole number below 2**RANK_BITS. codewords (..., 4): its part's, from `codewords_of`."""
        return self._mixed(pairs, codewords, graded.RANK_BITS) & (1 << graded.RANK_BITS) - 1

    def scores(self, pairs: Pairs, codewords: torch.Tensor) -> torch.Tensor:
        """What a detector with no model scores each pair, in `levels.UNITS_PER_BIT`."""
        return self._score_of_cell[self._mixed(pairs, codewords, levels.CELL_BITS)]  # a negative cell wraps around

    def score_of_rank(self, ranks: torch.Tensor) -> torch.Tensor:
        return self._score_of_cell[ranks >> graded.RANK_BITS - levels.CELL_BITS]

    def _mixed(self, pairs: Pairs, codewords: torch.Tensor, bits: int) -> torch.Tensor:
        """The mixer's top bits, with a sign. Its last shift changes none of them, and is left out."""
        demand = self._digits[pairs.previous[..., None], codewords[..., :3]].sum(-1) % Q
        x = demand ^ codewords[..., 3] ^ pairs.word
        for shift, multiplier in graded.MIX_ROUNDS:
            x = (x ^ (x >> shift) & (1 << 64 - shift) - 1) * (multiplier - (1 << 64))
        return x >> 64 - bits


graded_tables_of = per_device(GradedTables)


def codewords_of(fingerprint: Fingerprint, fragments: np.ndarray) -> np.ndarray:
    """(payloads, parts, 4) int64: each part's three digit columns and its offset."""
    values, offsets = fingerprint.scorer.codewords(fragments)
    return np.concatenate([graded.digit_columns(values), offsets.view(np.int64)[..., None]], axis=-1)


def uniforms_of(ranks: torch.Tensor) -> torch.Tensor:
    """u, in float32."""
    return (ranks + 0.5).float() * 2.0**-graded.RANK_BITS
