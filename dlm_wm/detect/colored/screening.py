"""A quick look at the whole of a text, to choose the few places that deserve an exact test. No p-value rests on it.

Every value of every fragment keeps a running sum of its pairs' log-likelihood ratios, which never falls below zero
(Page's CUSUM). The fragments' best sums, added up, peak where a passage ends, whatever its length. Run backward from
there, they peak where it begins.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dlm_wm.detect import jit
from dlm_wm.detect.colored.fitting import Fitter
from dlm_wm.detect.colored.recovery.counting import listed_hits
from dlm_wm.detect.colored.recovery.observations import Observations, observe
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.significance import MOST_WEIGHT, PLAIN_WEIGHT
from dlm_wm.detect.windows import runs

MOST_FOLLOWED = 2048  # listed payloads. More are found by the blind screen.
# In unmarked text, each fragment's best sum is near its width in bits. For each tuning: how far above it on average,
# and how much further a promising one is.
_USUAL, _PROMISING = np.array([-1.2, 0.3]), np.array([6.2, 6.4])
_BACKWARD_SLACK = 4  # bits
_PAST_THE_PEAK = 8  # bits by which a backward sum falls before a new rise may be another passage
_STRONG_RATE = 0.35  # over chance. A second sum looks for marks with a fraction of these log-odds.
_WEAK = 0.45
_CHUNK = 4096  # pairs
_CEILING = 255 - 4 * MOST_WEIGHT  # sums are bytes, and take four pairs at a time

# A fragment's two half tables, the limit on their sum, and the places of its pairs.
Tables = tuple[np.ndarray, np.ndarray, int, np.ndarray]


class Peak(NamedTuple):
    """A place where the sums are high enough to deserve an exact test."""

    excess: float  # bits above the trigger
    end: int  # the last pair of a passage
    tuning: int  # 0 if the sums for a strong mark peaked, 1 if those for a weak one
    screen: "Screen"


class Screen:
    """Follows every value of every fragment, or only the listed `payloads`."""

    def __init__(self, fitter: Fitter, threshold: float, payloads: np.ndarray | None = None) -> None:
        self._fingerprint, self._payloads, layout = fitter.fingerprint, payloads, fitter.layout
        self._units, self._losses = _tunings(layout.colors)
        chosen, parts = (sum(layout.widths), len(layout.widths)) if payloads is None else (math.log2(len(payloads)), 1)
        rare = chosen + _USUAL * parts + _PROMISING * math.sqrt(parts)
        self._triggers = np.maximum(rare, 0.7 * (math.log2(fitter.fewest_payloads) + threshold + 8))

    def peaks(self, pairs: Pairs, places: np.ndarray, longest: int) -> Iterator[Peak]:
        """The highest point in each promising run of the pairs at `places`, or in each `longest` pairs of it."""
        traces = self._traces(pairs[places])
        for tuning, trace in enumerate(traces if traces.max() >= 0 else ()):
            for run in runs(trace >= 0):
                for start in run[::longest]:
                    top = start + trace[start : min(start + longest, run.stop)].argmax()
                    yield Peak(trace[top], int(places[top]), tuning, self)

    def starts(self, pairs: Pairs, places: np.ndarray, tuning: int) -> list[int]:
        """Where the last passage among these pairs may begin: at the first backward peak, or at the highest."""
        trace = self._traces(pairs[places[::-1]])[tuning] + _BACKWARD_SLACK
        best = np.maximum.accumulate(trace)
        past = (best >= 0) & (trace < best - _PAST_THE_PEAK)
        tops = {trace[: past.argmax() or None].argmax(), trace.argmax()}
        return sorted(int(places[-1 - top]) for top in tops if trace[top] >= 0)

    def advance(self, tables: Iterable[Tables], gains: np.ndarray, sums: dict[int, np.ndarray]) -> np.ndarray:
        """Add pairs to the fragments' sums. Returns (tunings, pairs): the bits by which the best exceed the trigger."""
        traces = np.zeros((2, len(gains)), np.int32)
        for j, (low, high, limit, place) in enumerate(tables):
            if j not in sums:
                sums[j] = np.zeros((2, high.shape[1], low.shape[1]), np.uint8)
            _add_steps(traces, place, follow(low, high, limit, gains[place], self._losses, sums[j]))
        return traces * self._units[:, None] - self._triggers[:, None]

    def _traces(self, pairs: Pairs) -> np.ndarray:
        sums: dict[int, np.ndarray] = {}
        traces = []
        for first in range(0, len(pairs), _CHUNK):
            part = pairs[range(first, first + _CHUNK)]
            gains = np.full(len(part), PLAIN_WEIGHT, np.uint8) if part.weights is None else part.weights
            traces.append(self.advance(self._tables(observe(self._fingerprint, part)), gains, sums))
        return np.concatenate(traces, axis=1)

    def _tables(self, fragments: list[Observations]) -> Iterator[Tables]:
        if self._payloads is None:
            yield from ((*each.half_tables(), each.limit(2), each.place) for each in fragments)
            return
        fails = np.empty((sum(map(len, fragments)), len(self._payloads)), np.uint8)
        for fragment, values in zip(fragments, self._payloads.T, strict=True):
            fails[fragment.place] = ~next(listed_hits(fragment, values, len(values))).T
        yield fails, np.zeros((len(fails), 1), np.uint8), 0, np.arange(len(fails))


def screens(fitter: Fitter, threshold: float) -> list[Screen]:
    candidates = fitter.candidates
    listed = (
        [Screen(fitter, threshold, candidates.values)] if candidates and candidates.payloads <= MOST_FOLLOWED else []
    )
    return [*listed, Screen(fitter, threshold)] if fitter.tabulated and (fitter.blind or not listed) else listed


@lru_cache
def _tunings(colors: int) -> tuple[np.ndarray, np.ndarray]:
    """For a strong and a weak mark: the bits in a unit of weight, and the units that a pair of each weight costs."""
    rate, chance = _STRONG_RATE + 1 / colors, 1 / colors + 1 / 256  # the tables let a few more pairs hold
    units = math.log2(rate / (1 - rate) * (colors - 1)) / PLAIN_WEIGHT * np.array([1, _WEAK])
    losses = np.log2(1 - chance + chance * 2 ** np.outer(units, np.arange(MOST_WEIGHT + 1)))
    return units, losses / units[:, None]


def _follow_plainly(
    low: np.ndarray, high: np.ndarray, limit: int, gains: np.ndarray, losses: np.ndarray, sums: np.ndarray
) -> np.ndarray:
    peaks, owed = [sums.max(axis=(1, 2))], np.full(2, 0.5)
    for first in range(0, len(low), 4):
        for i in range(first, min(first + 4, len(low))):
            sums += (low[i] + high[i, :, None] <= limit).view(np.uint8) * gains[i]
            owed += losses[:, gains[i]]
        owed, loss = np.modf(owed)
        for each, lost in zip(sums, loss.astype(np.uint8), strict=True):
            np.minimum(np.maximum(each, lost) - lost, _CEILING, out=each)
        peaks.append(sums.max(axis=(1, 2)))
    return np.array(peaks)


@jit.compiled_form_of(_follow_plainly)
def follow(
    low: np.ndarray, high: np.ndarray, limit: int, gains: np.ndarray, losses: np.ndarray, sums: np.ndarray
) -> np.ndarray:
    """Add the pairs to both tunings' sums (2, high, low). Returns their highest before, and after each four pairs."""
    peaks, last = np.zeros(((len(low) + 7) // 4, 2), np.uint8), len(low) - 1
    top, none, ceiling, owed = np.uint8(limit), np.uint8(0), np.uint8(_CEILING), np.full(2, 0.5)
    for tuning in range(2):
        most, flat = none, sums[tuning].ravel()
        for k in range(len(flat)):
            most = max(most, flat[k])
        peaks[0, tuning] = most
    for i in range(0, last + 1, 4):
        j, m, n = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        p, q = gains[i], gains[j] if j > i else none
        r, s = gains[m] if m > j else none, gains[n] if n > m else none
        for tuning in range(2):
            for pair in range(i, n + 1):
                owed[tuning] += losses[tuning, gains[pair]]
        strong_loss, weak_loss = np.uint8(owed[0]), np.uint8(owed[1])
        owed[0], owed[1] = owed[0] - strong_loss, owed[1] - weak_loss
        strongest, weakest = none, none
        for h in range(high.shape[1]):
            a, b, c, d = high[i, h], high[j, h], high[m, h], high[n, h]
            for k in range(low.shape[1]):
                gain = np.uint8(
                    (p if np.uint8(low[i, k] + a) <= top else none)
                    + (q if np.uint8(low[j, k] + b) <= top else none)
                    + (r if np.uint8(low[m, k] + c) <= top else none)
                    + (s if np.uint8(low[n, k] + d) <= top else none)
                )
                strong = min(np.uint8(max(np.uint8(sums[0, h, k] + gain), strong_loss) - strong_loss), ceiling)
                weak = min(np.uint8(max(np.uint8(sums[1, h, k] + gain), weak_loss) - weak_loss), ceiling)
                sums[0, h, k], sums[1, h, k] = strong, weak
                strongest, weakest = max(strongest, strong), max(weakest, weak)
        peaks[i // 4 + 1, 0], peaks[i // 4 + 1, 1] = strongest, weakest
    return peaks


@jit.Loop
def _add_steps(traces: np.ndarray, place: np.ndarray, peaks: np.ndarray) -> None:
    """Each pair of the text gets a fragment's peaks from after that fragment's next pair."""
    done = 0
    for t in range(traces.shape[1]):
        row = min(done // 4 + 1, len(peaks) - 1)
        traces[0, t] += peaks[row, 0]
        traces[1, t] += peaks[row, 1]
        if done < len(place) and place[done] == t:
            done += 1
