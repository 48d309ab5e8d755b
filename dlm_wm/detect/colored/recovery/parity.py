"""Decoding fragments together: their values xor to zero, so the weakest can be inferred from the others."""

import numpy as np

from dlm_wm.detect import jit
from dlm_wm.detect.colored.recovery.counting import highest
from dlm_wm.detect.colored.recovery.fragment import Leaders
from dlm_wm.detect.colored.recovery.observations import Observations

_BEAM = 256
_INFERRED = 3  # how many of the weakest fragments take a turn at being inferred from the rest
_RESCORED = 6


def best_payloads(fragments: list[Observations], found: list[Leaders]) -> tuple[np.ndarray, np.ndarray]:
    """The leading sets of values (n, fragments) whose xor is zero, best first, and the score of each."""
    weakest = sorted(range(len(found)), key=lambda j: found[j].scores[0] - found[j].scores[-1])[:_INFERRED]
    # All zeros has the right parity, so there is an answer even if every inferred value is too wide.
    listed = {(0,) * len(found)}
    for last in weakest:
        listed.update(map(tuple, _inferring(last, fragments[last].width, found).tolist()))
    payloads = np.array(sorted(listed), np.uint64)
    scores = np.asarray(sum(each.scores(each.hits(payloads[:, j])) for j, each in enumerate(fragments)))
    order = (-scores).argsort(kind="stable")
    return payloads[order], scores[order]


def _inferring(last: int, width: int, found: list[Leaders]) -> np.ndarray:
    """A beam search over the other fragments' leading values. The last one's value follows from theirs."""
    payloads, scores = np.zeros((1, len(found)), np.uint64), np.zeros(1, np.int32)
    others = [j for j in range(len(found)) if j != last]
    if (bounds := found[last].bounds) is None:
        bounds = np.zeros(1 << width, np.int32)
    for j in others:
        values = found[j].values
        totals = _totals(payloads, scores, last, values, found[j].scores, bounds if j == others[-1] else bounds[:0])
        kept = highest(totals, min(len(totals), _RESCORED if j == others[-1] else _BEAM))
        payloads, scores = _extended(payloads, kept, values, j, last), totals[kept]
    return payloads[scores >= 0]


def _totals_plainly(
    payloads: np.ndarray, scores: np.ndarray, last: int, values: np.ndarray, gains: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    totals, inferred = (scores[:, None] + gains).ravel(), (payloads[:, last, None] ^ values).ravel()
    fits = inferred < len(bounds)
    return np.where(fits, totals + bounds[inferred * fits], -1) if len(bounds) else totals


@jit.compiled_form_of(_totals_plainly)
def _totals(
    payloads: np.ndarray, scores: np.ndarray, last: int, values: np.ndarray, gains: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """The score of each payload with each value. With `bounds`, the inferred value counts too: -1 if too wide."""
    totals = np.empty((len(payloads), len(values)), np.int32)
    for i in range(len(payloads)):
        for k in range(len(values)):
            total, inferred = scores[i] + gains[k], np.int64(payloads[i, last] ^ values[k])
            totals[i, k] = total + bounds[inferred] if inferred < len(bounds) else -1 if len(bounds) else total
    return totals.ravel()


@jit.Loop
def _extended(payloads: np.ndarray, kept: np.ndarray, values: np.ndarray, j: int, last: int) -> np.ndarray:
    longer = np.empty((len(kept), payloads.shape[1]), np.uint64)
    for i in range(len(kept)):
        payload, value = divmod(kept[i], len(values))
        for column in range(payloads.shape[1]):
            longer[i, column] = payloads[payload, column]
        longer[i, j] = values[value]
        longer[i, last] ^= values[value]
    return longer
