"""The span search: from the screen's peaks to passages, each with its own test."""

import math
from collections.abc import Iterator

import numpy as np

from dlm_wm.detect.colored.edges import Edges
from dlm_wm.detect.colored.fitting import Fitter
from dlm_wm.detect.colored.screening import Peak, screens
from dlm_wm.detect.decoder import Decoded, Fit, Passage, joined, strongest
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.windows import overlap, runs, widened

_OVERHANG = 2  # pairs added to each side of a window before its payload is named
_HIGH_PEAK = 4  # bits beyond the screen's trigger, from which shifted windows are tried too
_SHIFTS = ((-1, 0), (0, 1), (0, -1), (1, 0), (-2, 0), (-1, 1), (-1, -1), (2, 0), (-3, 0), (1, -1))
_SLACK = 6  # bits by which a rough window's fit may differ from the final one


class SpanSearch:
    """Finds the passages of one text. `whole` is the corrected fit of all its pairs."""

    def __init__(self, fitter: Fitter, pairs: Pairs, whole: Fit, threshold: float) -> None:
        self._fitter, self._pairs, self._whole, self._threshold = fitter, pairs, whole, threshold
        self._edges, self._everything = Edges(fitter, pairs, threshold), range(len(pairs))
        self._shortest = (threshold + math.log2(fitter.fewest_payloads)) / math.log2(fitter.layout.colors)
        self._taken = np.zeros(len(pairs), bool)
        self._passages: list[Passage] = []
        self._best = whole

    def run(self) -> Decoded:
        found = self._whole.significance >= self._threshold
        if found and self._whole.named:
            self._claim_for_whole()
        self._claim_found()
        if found and not self._passages:
            self._claim_for_whole()
        return Decoded(self._best, joined(self._passages))

    def _claim_for_whole(self) -> None:
        whole = self._whole
        windows = self._edges.locate(self._everything, whole.values, whole.matches / whole.pairs)
        for window in windows or [self._everything]:
            self._claim(Passage(window, self._undiluted(window)))

    def _undiluted(self, window: range) -> Fit:
        """The whole text's fit, or that of this part of it if the rest only waters it down."""
        if 2 * len(window) > len(self._pairs):
            return self._whole
        return strongest(self._whole, self._tested(self._whole, self._edges.strongest(window, self._whole.values)))

    def _claim_found(self) -> None:
        """Passages with a name go first, so that a window across two authors cannot swallow them."""
        unnamed = []
        for passage in self._fitted():
            self._best = strongest(self._best, passage.fit)
            if passage.fit.significance < self._threshold:
                continue
            if passage.fit.named:
                self._claim(passage)
            else:
                unnamed.append(passage)
        for passage in unnamed:
            if not self._taken[passage.extent.start : passage.extent.stop].any():
                self._claim(passage)

    def _claim(self, passage: Passage) -> None:
        self._taken[passage.extent.start : passage.extent.stop] = True
        self._passages.append(passage)

    def _fitted(self) -> Iterator[Passage]:
        """The most promising first. A passage can hide its neighbor's peak, so its sides are screened again."""
        reach, done = self._edges.reach, self._taken.copy()
        peaks = self._peaks(self._everything, done)
        while peaks:
            peak = peaks.pop()
            if self._taken[peak.end] or not (guess := self._guess(peak, done)):
                continue
            yield (passage := self._refine(guess))
            if passage.fit.significance < self._threshold:
                continue
            # A named passage is now taken. An unnamed one is set aside with its guess, or it would peak again.
            for window, _ in [passage] if passage.fit.named else [passage, guess]:
                done[window.start : window.stop] = True
            peaks += self._peaks(widened(passage.extent, reach, self._everything), done)

    def _guess(self, peak: Peak, done: np.ndarray) -> Passage | None:
        """A rough window that ends at the peak, with the identity that fits it best, unless that is hopeless."""
        reach, lag = self._edges.reach, 2 * len(self._fitter.layout.widths)  # a sum moves four pairs at a time
        free = self._free_around(range(peak.end, peak.end + 1), reach if peak.tuning else reach // 3)
        before = self._fresh_in(range(free.start, min(free.stop, peak.end + 1 + lag)))
        windows = [range(at, max(at, peak.end) + 1) for at in peak.screen.starts(self._pairs, before, peak.tuning)]
        windows = [window for window in windows if done[window.start : window.stop].mean() < 0.5]
        guesses = [Passage(window, self._fit_window(window)) for window in windows]
        if guesses and peak.excess >= _HIGH_PEAK:
            # So high a peak is seldom chance. More likely the window is off, and the true payload does not lead in it.
            (start, stop), step = (windows[0].start, windows[0].stop), max(lag, len(windows[0]) // 4)
            shifted = [range(start + early * step, stop + late * step) for early, late in _SHIFTS]
            for other in self._edges.line_of(max(start, peak.end - lag)), *shifted:
                if max(each.fit.significance for each in guesses) >= self._threshold + _SLACK:
                    break
                if window := widened(other, 0, free):
                    guesses.append(Passage(window, self._fit_window(window)))
        best = max(guesses, key=lambda each: each.fit.significance, default=None)
        return best if best and best.fit.significance >= self._threshold - _SLACK else None

    def _peaks(self, region: range, done: np.ndarray) -> list[Peak]:
        free = [self._fresh_in(run) for run in runs(~done[region.start : region.stop], region.start)]
        peaks = [
            peak
            for screen in screens(self._fitter, self._threshold)
            for places in free
            if len(places) >= self._shortest
            for peak in screen.peaks(self._pairs, places, self._edges.reach)
        ]
        return sorted(peaks, key=lambda peak: peak.excess)

    def _fresh_in(self, region: range) -> np.ndarray:
        return region.start + self._edges.fresh[region.start : region.stop].nonzero()[0]

    def _free_around(self, window: range, reach: int) -> range:
        near = widened(window, reach, self._everything)
        return max(runs(~self._taken[near.start : near.stop], near.start), key=lambda run: overlap(run, window))

    def _refine(self, guess: Passage) -> Passage:
        """Fit the window to the identity and the identity to the window, in turns. Then test the strongest window."""
        window, fit = guess
        for _ in range(3):
            values, located = fit.values, self._locate(window, fit.values)
            if located == window:
                break
            window, fit = located, self._fit_window(located)
            if (fit.values == values).all():
                break
        tested = self._edges.strongest(window, fit.values)
        for lines, _ in tested[1:] if not fit.named else ():  # whole lines need no overhang
            if (again := self._fitter(self._pairs[lines])).named and (again.values == fit.values).all():
                fit = again
        return Passage(window, self._tested(fit, tested))

    def _tested(self, fit: Fit, windows: list[tuple[range, float]]) -> Fit:
        fits = ((self._fitter.recounted(fit, self._pairs[window]), factor) for window, factor in windows)
        return strongest(*(each.corrected(self._whole.corrections, factor) for each, factor in fits))

    def _fit_window(self, window: range) -> Fit:
        """Edges that were chosen for a payload favor it over its rivals, so the fit uses a slightly wider window."""
        return self._fitter(self._pairs[self._free_around(window, _OVERHANG)])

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
