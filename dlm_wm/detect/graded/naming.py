"""The tests of one window: which payloads fit it, and which of them the seal names.

A payload is named if the tail of its seal's score, times its corrections, is within WRONG_NAME. For someone who wrote
nothing the seal's pairs are pure chance, whatever the text is made of. docs/format.md has the proof.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dlm_wm.detect.corrections import WRONG_NAME, Corrections
from dlm_wm.detect.decoder import Fit
from dlm_wm.detect.graded.entries import Entries, Selection
from dlm_wm.detect.graded.ranking import LIST_SIZE, Fragments, Ranked
from dlm_wm.detect.graded.tail import SLOPES
from dlm_wm.scheme.graded import lowest_holding_rank

NAMING_BITS = -math.log2(WRONG_NAME)
_FINALISTS = 64  # payloads whose seal is scored in full
_MOST_NAMED = 8  # in one window


class Proposal(NamedTuple):
    """A payload that fits a window, and its place in the window's list."""

    values: np.ndarray
    rank: int
    rough_evidence: float  # a few bits below that of `WindowTest.fit`


class WindowTest:
    """One window of one text."""

    def __init__(self, entries: Entries, window: range, value_scores: np.ndarray | None = None) -> None:
        self._value_scores = value_scores
        self.window, self._entries, self.counted = window, entries, entries.counted(window)

    @cached_property
    def fragments(self) -> Fragments:
        return Fragments(self.counted, self._value_scores)

    @cached_property
    def _seal(self) -> Selection:
        return self.counted[self.counted.part == self._entries.scorer.seal]

    @cached_property
    def _ranked(self) -> Ranked:
        return self.fragments.ranked()

    def blind(self) -> list[Proposal]:
        """The payload with the highest total, and any other whose seal could pass."""
        ranked = self._ranked
        finalists = self._finalists(ranked.scores, ranked.offsets)
        return [
            Proposal(ranked.values(rank), rank, _bits(ranked.scores[rank] + score, self.counted))
            for rank, score in finalists
        ]

    def share_of(self, proposal: Proposal) -> float:
        """Of this window's budget for wrong names."""
        return self._ranked.share(proposal.rank)

    def listed(self, payloads: np.ndarray) -> list[np.ndarray]:
        """As `blind`, among the payloads (payloads, fragments) of a list. It returns their values."""
        scores = self.fragments.scores_of(payloads)
        top = np.argsort(-scores, kind="stable")[:LIST_SIZE]
        offsets = np.ascontiguousarray(self._entries.scorer.codewords(payloads[top]).offsets[:, -1])
        return [payloads[top[rank]] for rank, _ in self._finalists(scores[top], offsets)]

    def seal_evidence(self, values: np.ndarray) -> float:
        """-log2 of the tail of the seal's score under one payload."""
        offset = self._entries.scorer.codewords(values[None]).offsets[0, -1:]
        return self._seal.evidence(int(self._seal.offset_scores(offset)[0]))

    def fit(self, values: np.ndarray, corrections: Corrections) -> Fit:
        """The test of whether the mark is there, which counts all of the payload's parts."""
        entries, ranks = self._entries, self.counted.ranks(values)
        evidence = self.counted.evidence(int(self.counted.scores(ranks).sum()))
        if entries.weighted:
            written = entries.pairs[self.window]
            written = written[written.fresh()]
            held = entries.fingerprint.holds(written.context, written.successor, values)
        else:
            held = ranks >= lowest_holding_rank(entries.fingerprint.layout.colors)
        return Fit(values, len(held), int(held.sum()), evidence, corrections, weighted=entries.weighted)

    def _finalists(self, scores: np.ndarray, offsets: np.ndarray) -> list[tuple[int, int]]:
        """Places in a list, each with its seal's score. The list is cut to a quarter after each quarter of the seal."""
        alive, sealed = np.arange(len(scores)), np.zeros(len(scores), np.int32)
        for quarter in range(4):
            sealed += self._seal[quarter::4].offset_scores(offsets[alive])
            if (size := max(_FINALISTS, len(alive) // 4)) < len(alive):
                kept = np.sort(np.argpartition(-(scores[alive] + sealed), size)[:size])
                alive, sealed = alive[kept], sealed[kept]
        best = int(np.argmax(scores[alive] + sealed))
        # The best of many seals has some evidence by chance. Others are worth an exact tail only well above that.
        bits = _bits(sealed, self._seal)
        others = [each for each in np.argsort(-bits)[:_MOST_NAMED] if each != best and bits[each] > NAMING_BITS - 3]
        return [(int(alive[each]), int(sealed[each])) for each in [best, *others]]


def _bits(scores: np.ndarray, entries: Selection) -> Any:
    """Chernoff's lower bound on the evidence of each score."""
    return (scores[..., None] * SLOPES - entries.moments).max(axis=-1) / math.log(2)
