"""From promising places to passages, each with its own verdict."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlm_wm.detect.pairs import Pairs, runs
from dlm_wm.detect.spans.edges import Edges, overlap, widened
from dlm_wm.detect.spans.screening import Peak, screens
from dlm_wm.detect.verdict import IdentityDecoder, Verdict, strongest

_OVERHANG = 2  # pairs: they cost an identity about the bit or two that choosing its edges gave it
_TOUCHING = 6  # pairs
_INSISTENT = 4  # bits beyond the screen's trigger
_SHIFTS = ((-1, 0), (0, 1), (0, -1), (1, 0), (-2, 0), (-1, 1), (-1, -1), (2, 0), (-3, 0), (1, -1))
_HOPELESS = 6  # bits short of the threshold, before a window is even paid for


class Passage(NamedTuple):
    window: range  # of pairs
    verdict: Verdict


class SpanSearch:
    """`cost` is what any window pays before its own cost. `whole` is the verdict on all the pairs, paid for."""

    def __init__(self, decoder: IdentityDecoder, pairs: Pairs, whole: Verdict, cost: float, needed: float) -> None:
        self._decoder, self._pairs, self._whole, self._cost, self._needed = decoder, pairs, whole, cost, needed
        self._edges, self._everything = Edges(decoder, pairs, needed), range(len(pairs))
        self._shortest = (needed + decoder.least_cost) / math.log2(decoder.layout.colors)
        self._taken = np.zeros(len(pairs), bool)
        self._passages: list[Passage] = []
        self.best = whole

    def passages(self) -> list[Passage]:
        found = self._whole.margin >= self._needed
        if found and self._whole.named:
            self._claim_for_whole()
        self._claim_found()
        if found and not self._passages:
            self._claim_for_whole()
        return _joined(self._passages)

    def passages_beside(self, known: list[Passage]) -> list[Passage]:
        for window, _ in known:
            self._taken[window.start : window.stop] = True
        self._claim_found()
        return _joined(self._passages)

    def _claim_for_whole(self) -> None:
        whole = self._whole
        windows = self._edges.locate(self._everything, whole.values, whole.matches / whole.pairs)
        for window in windows or [self._everything]:
            self._claim(Passage(window, self._undiluted(window)))

    def _undiluted(self, window: range) -> Verdict:
        """The whole text's verdict, or that of this part of it if the rest only waters it down."""
        if 2 * len(window) > len(self._pairs):
            return self._whole
        return strongest(self._whole, self._tested(self._whole, self._edges.strongest(window, self._whole.values)))

    def _claim_found(self) -> None:
        """Passages with a name go first, so that a window across two authors cannot swallow them."""
        unnamed = []
        for passage in self._fitted():
            self.best = strongest(self.best, passage.verdict)
            if passage.verdict.margin < self._needed:
                continue
            if passage.verdict.named:
                self._claim(passage)
            else:
                unnamed.append(passage)
        for passage in unnamed:
            if not self._taken[passage.window.start : passage.window.stop].any():
                self._claim(passage)

    def _claim(self, passage: Passage) -> None:
        self._taken[passage.window.start : passage.window.stop] = True
        self._passages.append(passage)

    def _fitted(self) -> Iterator[Passage]:
        """The most promising first. A passage can hide its neighbor's peak, so its sides are screened again."""
        reach, done = self._edges.reach, self._taken.copy()
        peaks = self._peaks(self._everything, done)
        while peaks:
            peak = peaks.pop()
            if self._taken[peak.end] or not (guess := self._guess(peak, done)):
                continue
            yield (passage := self._fit(guess))
            if passage.verdict.margin < self._needed:
                continue
            # A named passage is now taken. Otherwise the guess is done with too, so that it cannot come up again.
            for window, _ in [passage] if passage.verdict.named else [passage, guess]:
                done[window.start : window.stop] = True
            peaks += self._peaks(widened(passage.window, reach, self._everything), done)

    def _guess(self, peak: Peak, done: np.ndarray) -> Passage | None:
        """A rough window that ends at the peak, with the identity that fits it best, unless that is hopeless."""
        reach, lag = self._edges.reach, 2 * len(self._decoder.layout.widths)  # a sum moves four pairs at a time
        free = self._free_around(range(peak.end, peak.end + 1), reach if peak.tuning else reach // 3)
        before = self._fresh_in(range(free.start, min(free.stop, peak.end + 1 + lag)))
        windows = [range(at, max(at, peak.end) + 1) for at in peak.screen.starts(self._pairs, before, peak.tuning)]
        windows = [window for window in windows if done[window.start : window.stop].mean() < 0.5]
        guesses = [Passage(window, self._judge(window)) for window in windows]
        if guesses and peak.promise >= _INSISTENT:
            # Chance is seldom so promising. More likely, a poor window has kept the true values from the lead.
            (start, stop), step = (windows[0].start, windows[0].stop), max(lag, len(windows[0]) // 4)
            shifted = [range(start + early * step, stop + late * step) for early, late in _SHIFTS]
            for other in self._edges.line_of(max(start, peak.end - lag)), *shifted:
                if max(each.verdict.margin for each in guesses) >= self._needed + _HOPELESS:
                    break
                if window := widened(other, 0, free):
                    guesses.append(Passage(window, self._judge(window)))
        best = max(guesses, key=lambda each: each.verdict.margin, default=None)
        return best if best and best.verdict.margin >= self._needed - _HOPELESS else None

    def _peaks(self, region: range, done: np.ndarray) -> list[Peak]:
        free = [self._fresh_in(run) for run in runs(~done[region.start : region.stop], region.start)]
        peaks = [
            peak
            for screen in screens(self._decoder, self._needed)
            for places in free
            if len(places) >= self._shortest
            for peak in screen.peaks(self._pairs, places, self._edges.reach)
        ]
        return sorted(peaks, key=lambda peak: peak.promise)

    def _fresh_in(self, region: range) -> np.ndarray:
        return region.start + self._edges.fresh[region.start : region.stop].nonzero()[0]

    def _free_around(self, window: range, reach: int) -> range:
        near = widened(window, reach, self._everything)
        return max(runs(~self._taken[near.start : near.stop], near.start), key=lambda run: overlap(run, window))

    def _fit(self, guess: Passage) -> Passage:
        """Fit the window to the identity and the identity to the window, in turns. Then test the strongest window."""
        window, verdict = guess
        for _ in range(3):
            values, located = verdict.values, self._locate(window, verdict.values)
            if located == window:
                break
            window, verdict = located, self._judge(located)
            if (verdict.values == values).all():
                break
        tested = self._edges.strongest(window, verdict.values)
        for lines, _ in tested[1:] if not verdict.named else ():  # whole lines need no overhang
            if (again := self._decoder(self._pairs[lines])).named and (again.values == verdict.values).all():
                verdict = again
        return Passage(window, self._tested(verdict.paying(self._cost), tested))

    def _tested(self, verdict: Verdict, windows: list[tuple[range, float]]) -> Verdict:
        return strongest(*(self._decoder.recounted(verdict, self._pairs[each]).paying(cost) for each, cost in windows))

    def _judge(self, window: range) -> Verdict:
        """Edges chosen for an identity flatter it beside its rivals, so it is named from a little more."""
        return self._decoder(self._pairs[self._free_around(window, _OVERHANG)])

    def _locate(self, window: range, values: np.ndarray) -> range:
        rate, reach = self._edges.rate(window, values), self._edges.reach // 4
        while True:
            region = self._free_around(window, reach)
            located = max(self._edges.locate(region, values, rate), key=lambda run: overlap(run, window), default=None)
            if not located or not overlap(located, window):
                return window
            if max(window.start - located.start, located.stop - window.stop) < reach // 2:
                return located
            window, reach = located, 2 * reach


def _joined(passages: list[Passage]) -> list[Passage]:
    """In the text's order, with touching passages of one identity made one."""
    joined: list[Passage] = []
    for window, verdict in sorted(passages, key=lambda passage: passage.window.start):
        if joined and window.start - joined[-1].window.stop <= _TOUCHING:
            before, earlier = joined[-1]
            if verdict.named == earlier.named and (verdict.values == earlier.values).all():
                window, verdict = range(before.start, window.stop), strongest(verdict, earlier)
                joined.pop()
        joined.append(Passage(window, verdict))
    return joined
