"""Decoding fragments together: their values xor to zero, so the strong ones vouch for the weakest."""

import numpy as np

from dlm_wm.detect.observations import Observations
from dlm_wm.detect.recovery import Found

_BEAM = 256
_INFERRED = 3  # how many of the weakest fragments take a turn at being inferred from the rest
_RESCORED = 6


def best_words(fragments: list[Observations], found: list[Found]) -> tuple[np.ndarray, np.ndarray]:
    """The leading sets of values (n, fragments) whose xor is zero, best first, and the matches of each."""
    counts = [each.hits.sum(axis=1) for each in found]
    weakest = np.argsort([count[0] - count[-1] for count in counts], kind="stable")[:_INFERRED]
    # All zeros is always a word, so there is an answer even if every inferred value is too wide for its fragment.
    words = np.vstack(
        [np.zeros(len(found), np.uint64), *(_inferring(last, fragments[last].width, found, counts) for last in weakest)]
    )
    words = np.array(sorted(set(map(tuple, words.tolist()))), np.uint64)
    matches = sum(
        each.held(fragment, column).sum(axis=1)
        for each, fragment, column in zip(found, fragments, words.T, strict=True)
    )
    order = np.argsort(-matches, kind="stable")
    return words[order], np.asarray(matches)[order]


def _inferring(last: int, width: int, found: list[Found], counts: list[np.ndarray]) -> np.ndarray:
    """A beam search over the other fragments' leading values. The last one's value follows from theirs."""
    words, scores = np.zeros((1, len(found)), np.uint64), np.zeros(1, int)
    others = [j for j in range(len(found)) if j != last]
    for j in others:
        totals, values = (scores[:, None] + counts[j]).ravel(), found[j].values
        inferred = (words[:, last, None] ^ values).ravel()
        if j == others[-1]:
            fits, bounds = inferred >> width == 0, found[last].bounds
            totals = np.where(fits, totals + (0 if bounds is None else bounds[inferred * fits]), -1)
        size = min(len(totals), _RESCORED if j == others[-1] else _BEAM)
        kept = np.argpartition(-totals, size - 1)[:size]
        words, scores = words[kept // len(values)], totals[kept]
        words[:, j], words[:, last] = values[kept % len(values)], inferred[kept]
    return words[scores >= 0]
