"""The payloads whose fragments score highest in a window, and the share of the error budget that each one gets.

Nothing here sees the seal's pairs. That is what makes the seal's test a fair one.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlm_wm.detect.corrections import ranked_share
from dlm_wm.detect.graded.entries import Selection
from dlm_wm.detect.graded.kernels import least_sums
from dlm_wm.detect.graded.tail import SLOPES
from dlm_wm.scheme.graded import mix

LIST_SIZE = 4096
_total = np.logaddexp.reduce


class Ranked(NamedTuple):
    """A list of payloads, best first. Each array is (payloads,)."""

    scores: np.ndarray  # without the seal's
    offsets: np.ndarray  # the seal's
    steps: list[
        tuple[np.ndarray, np.ndarray]
    ]  # for each fragment: each payload's place in the list before, and its value
    moments: np.ndarray  # (slopes,): of the entries that were scored

    def values(self, rank: int) -> np.ndarray:
        values = []
        for parents, chosen in reversed(self.steps):
            values.append(chosen[rank])
            rank = parents[rank]
        return np.array(values[::-1], np.uint64)

    def share(self, rank: int) -> float:
        """Of the list's error budget. The shares add up to at most 1."""
        own = _log_likelihood(self.scores[rank] * SLOPES, self.moments)
        posterior = math.exp(own - _log_likelihood(_log_sums(self.scores), self.moments))
        return ranked_share(posterior, rank + 1, len(self.scores))


class Fragments:
    """The score of every value of every fragment in one window. `known` has them, if they were made already."""

    def __init__(self, counted: Selection, known: np.ndarray | None = None) -> None:
        self._counted, self._scorer = counted, counted.entries.scorer
        own, widths = counted[counted.part < self._scorer.fragments], counted.entries.fingerprint.layout.widths
        scores = own.value_scores()[0] if known is None else known
        self.scores = [row[: 1 << width] for row, width in zip(scores, widths, strict=True)]
        self._moments = own.moments

    def ranked(self) -> Ranked:
        """A beam search, a fragment at a time. With no checks it is exact: the scores of the fragments add up."""
        counted, scorer, steps = self._counted, self._scorer, []
        scores, offsets = np.zeros(1, np.int32), np.zeros(1, np.uint64)
        for j, gains in enumerate(self.scores):
            order = _descending(gains)
            parents, places = least_sums(-scores, -gains[order], LIST_SIZE)
            values = order[places]
            scores, offsets = scores[parents] + gains[values], mix(offsets[parents] ^ scorer.chain_words[j][values])
            if j + 1 in scorer.checks:
                scores += counted[counted.part == scorer.checks[j + 1]].offset_scores(offsets)
                order = _descending(scores)
                scores, offsets, parents, values = scores[order], offsets[order], parents[order], values[order]
            steps.append((parents, values))
        return Ranked(scores, offsets, steps, counted[counted.part < scorer.seal].moments)

    def scores_of(self, payloads: np.ndarray) -> np.ndarray:
        """(payloads,), from their values (payloads, fragments)."""
        return np.sum([row[column] for row, column in zip(self.scores, payloads.T, strict=True)], axis=0)

    def log_posterior(self, values: np.ndarray) -> float:
        """ln of a payload's chance given the fragments' pairs, if all payloads were equally likely beforehand."""
        own = _log_likelihood(self.scores_of(values[None])[0] * SLOPES, self._moments)
        return own - self._log_total

    @property
    def odds(self) -> float:
        """log2 of the likelihood ratio of "some payload, at some strength" against "no mark"."""
        choices = np.log([len(SLOPES), *map(len, self.scores)]).sum()
        return (self._log_total - choices) / math.log(2)

    @cached_property
    def _log_total(self) -> float:
        return _log_likelihood(np.sum([_log_sums(row) for row in self.scores], axis=0), self._moments)

    def in_doubt(self, values: np.ndarray) -> int:
        """How many of a payload's fragments have more than one chance in a thousand of being wrong."""
        best = np.argmax(self.scores_of(values[None])[0] * SLOPES - self._moments)
        logs = (
            row[value] * SLOPES[best] - _log_sums(row)[best] for row, value in zip(self.scores, values, strict=True)
        )
        return sum(each < -1e-3 for each in logs)


def _descending(scores: np.ndarray) -> np.ndarray:
    behind = scores.max() - scores
    return behind.astype(np.uint16 if behind.max() < 1 << 16 else np.int64).argsort(
        kind="stable"
    )  # 16 bits sort fastest


def _log_sums(scores: np.ndarray) -> np.ndarray:
    """(slopes,): ln of the sum of exp(slope * score)."""
    top = int(scores.max())
    (behind,) = (times := np.bincount(top - scores)).nonzero()
    return top * SLOPES + np.log(np.exp(-SLOPES[:, None] * behind) @ times[behind])


def _log_likelihood(tilted: np.ndarray, moments: np.ndarray) -> float:
    return float(_total(tilted - moments))
