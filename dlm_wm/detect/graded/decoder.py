"""The `Decoder` for key format 3."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from dlm_wm.detect.candidates import Candidates
from dlm_wm.detect.corrections import (
    PEAK_WINDOW_SHARES,
    SEAL_WINDOW_SHARES,
    Corrections,
    listed_share,
    payload_factor,
    proposed_shares,
    whole_text_factor,
    window_factor,
)
from dlm_wm.detect.decoder import Decoded, Fit, Passage, Query, joined, strongest
from dlm_wm.detect.graded.edges import Edges
from dlm_wm.detect.graded.entries import Entries
from dlm_wm.detect.graded.naming import NAMING_BITS, Proposal, WindowTest
from dlm_wm.detect.graded.screening import Peak, blind_peaks, blocks_in, listed_peaks
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.scored import ScoredPairs
from dlm_wm.detect.windows import runs, widened
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.graded import Codewords
from dlm_wm.scheme.identity import from_fragments, to_fragments
from dlm_wm.scheme.levels import CHANCES

MOST_FOLLOWED = 2048  # listed payloads that get a screen of their own. More are found by the blind one.
_PROMISING = (-4.5, -2.5, -2.5, -2.5)  # the odds of a peak from which each of its windows is tested
_BESIDE = 10  # bits added to the odds of a peak, once the text has a passage
_LONG = 2048  # pairs, below which a peak needs higher odds to be tested
_SLACK = 25  # bits by which a proposed window's significance can be below that of the best window near it


class GradedDecoder:
    """Sums table scores, in the whole text and in the windows that a screen proposes. The seal decides who is named."""

    most_bits = -math.log2(CHANCES[-1])

    def __init__(self, fingerprint: Fingerprint, query: Query) -> None:
        self.fingerprint, self.query = fingerprint, query
        self.blind = query.blind or query.candidates is None
        self.both = self.blind and query.candidates is not None
        self.blind_payloads = payload_factor(2**fingerprint.layout.payload, self.both)
        listed = query.candidates
        self.fewest_payloads = payload_factor(listed.payloads, self.both) if listed else self.blind_payloads

    @cached_property
    def followed(self) -> np.ndarray | None:
        """(payloads, fragments): those that are few enough to be screened by all of their parts."""
        key, listed = self.fingerprint.key, self.query.candidates
        if not key.layout.bits and 2**key.layout.payload <= MOST_FOLLOWED:
            return to_fragments(key, [0], range(2**key.layout.payload))
        return listed.values if listed and listed.payloads <= MOST_FOLLOWED else None

    @cached_property
    def followed_codewords(self) -> Codewords | None:
        return None if self.followed is None else self.fingerprint.scorer.codewords(self.followed)

    @property
    def screens_blind(self) -> bool:
        return self.both or self.followed is None

    def decode(self, pairs: Pairs, corrections: Corrections, scored: ScoredPairs | None = None) -> Decoded:
        """`scored` is a proxy's reading of the same tokens, to be used in the place of the default table."""
        return _Search(self, Entries(self.fingerprint, pairs, scored), corrections).run()


class _Search:
    """The tests of one text."""

    def __init__(self, decoder: GradedDecoder, entries: Entries, corrections: Corrections) -> None:
        self._decoder, self._entries, self._corrections, self._query = decoder, entries, corrections, decoder.query
        self._everything, self._edges = range(len(entries.pairs)), Edges(entries, decoder.query.threshold)
        self._fits: list[Fit] = []
        self._named: list[Passage] = []
        self._unnamed: list[tuple[range, Fit]] = []
        self._taken = np.zeros(len(entries.pairs), bool)

    def run(self) -> Decoded:
        spans = self._query.spans
        peaks, scores = blind_peaks(self._entries) if spans and self._decoder.screens_blind else ([], None)
        whole = WindowTest(self._entries, self._everything, scores)
        share, *shares = proposed_shares(whole.fragments.odds, [each.own_odds for each in peaks]) if peaks else [1]
        self._test(whole, share)
        if spans and not self._is_taken(self._everything):
            self._search_followed()
        for peak, share in zip(peaks, shares, strict=True):
            self._search_peak(peak, share)
        passages = self._divided(self._named)
        # The whole text comes last, so that it cannot swallow a passage that has edges.
        for window, fit in sorted(self._unnamed, key=lambda each: (each[0] == self._everything, -each[1].significance)):
            if not (window == self._everything and passages):
                passages += self._claim(window, fit)
        return Decoded(strongest(*self._fits), joined(passages))

    def _search_followed(self) -> None:
        if (codewords := self._decoder.followed_codewords) is None:
            return
        for peak in listed_peaks(self._entries, codewords):
            if peak.odds >= self._query.threshold - 12 and not self._is_taken(window := peak.windows[0]):
                counted = self._entries.counted(window)
                best = counted.payload_scores(codewords, np.zeros(len(counted), np.int64), 1).argmax()
                window = self._edges.strongest(window, codewords.values[best, : self._entries.scorer.fragments])
                self._test(WindowTest(self._entries, window), share=0)

    def _search_peak(self, peak: Peak, share: float) -> None:
        """Leaving a test out never adds to the chance of an error, so that choice may rest on anything."""
        # Beside a passage, a weaker one is likelier than it is in a text with none.
        odds, found = peak.odds + _BESIDE * bool(self._named or self._unnamed), len(self._named) + len(self._unnamed)
        # A short text has few places for a passage to hide, and little time to spend on them.
        odds -= 2 * max(0, math.log2(_LONG / len(self._everything)))
        if odds < _PROMISING[0]:
            return
        for window, part, least in zip(peak.windows, PEAK_WINDOW_SHARES, _PROMISING, strict=False):
            if odds < least or self._is_taken(window) or len(self._named) + len(self._unnamed) > found:
                return
            if len(window) < 0.9 * len(self._everything):
                self._test(WindowTest(self._entries, window), share * part)

    def _test(self, test: WindowTest, share: float) -> None:
        """Test a window for the listed payloads, and for any other if it has a `share` of the blind names' budget."""
        decoder, candidates, whole = self._decoder, self._query.candidates, test.window == self._everything
        windows = whole_text_factor(self._query.spans) if whole else self._window_factor(test.window)
        blind = not candidates or (decoder.blind and share > 0)
        proposals = test.blind() if blind or (candidates and not candidates.enumerable) else []
        if not whole:
            least = self._query.threshold + math.log2(decoder.fewest_payloads * windows) - _SLACK
            proposals = [each for each in proposals if each.rough_evidence >= least]
        fits = [self._blind_fit(test, each, windows, share) for each in proposals if blind]
        if candidates and candidates.enumerable:
            fits += [self._listed_fit(test, each, windows, candidates) for each in test.listed(candidates.values)]
        elif candidates:
            listed = (
                each.values for each in proposals if from_fragments(decoder.fingerprint.key, each.values) in candidates
            )
            fits += [self._listed_fit(test, each, windows, candidates) for each in listed]
        for payload in dict.fromkeys(each.values.tobytes() for each in fits):
            same = [each for each in fits if each.values.tobytes() == payload]
            self._record(test, strongest(*same), named=any(each.named for each in same))

    def _blind_fit(self, test: WindowTest, proposal: Proposal, windows: float, share: float) -> Fit:
        values, fit = proposal.values, self._fit(test, proposal.values, self._decoder.blind_payloads, windows)
        if fit.significance < self._query.threshold or not self._decoder.fingerprint.layout.bits:
            return replace(fit, named=not self._decoder.fingerprint.layout.bits)  # 0 bits leave nobody in doubt
        own = test.share_of(proposal)
        if test.window == self._everything:
            return replace(fit, named=self._naming_significance(test, values, own, 1 / share) >= NAMING_BITS)
        # The payload's own fragments place its passage better than the screen could, but they can cut it short.
        window = self._edges.likeliest(test.window, values)
        wider = widened(window, len(window) // 2, self._everything)
        for each, part in zip((window, wider), SEAL_WINDOW_SHARES, strict=True):
            test = WindowTest(self._entries, each)
            if self._naming_significance(test, values, own, 1 / (share * part)) >= NAMING_BITS:
                return replace(fit, named=True)
        return fit

    def _listed_fit(self, test: WindowTest, values: np.ndarray, windows: float, candidates: Candidates) -> Fit:
        fit = self._fit(test, values, self._decoder.fewest_payloads, windows)
        share = listed_share(
            test.fragments.log_posterior(values), self._decoder.fingerprint.layout.payload, candidates.payloads
        )
        naming = self._naming_significance(test, values, share, windows)
        if naming >= NAMING_BITS or self._decoder.blind:
            return replace(fit, named=naming >= NAMING_BITS)
        # Someone else's text can share a fragment with the one identity that is tested. That is no sign of this one.
        return fit.at_most(naming)

    def _naming_significance(self, test: WindowTest, values: np.ndarray, share: float, windows: float) -> float:
        """-log2 of the seal's corrected p-value, for a payload with this share of the window's budget."""
        payloads = payload_factor(1 / share, self._decoder.both)
        return test.seal_evidence(values) - replace(self._corrections, payloads=payloads, windows=windows).bits

    def _fit(self, test: WindowTest, values: np.ndarray, payloads: float, windows: float) -> Fit:
        fit = test.fit(values, replace(self._corrections, payloads=payloads, windows=windows))
        promising = test.window != self._everything and fit.significance >= self._query.threshold - _SLACK
        return self._sharpened(fit, test.window) if promising else fit

    def _sharpened(self, fit: Fit, window: range) -> Fit:
        """The fit, or its payload's test on a better window near this one."""
        better = self._edges.strongest(window, fit.values)
        if better == window:
            return fit
        corrections = replace(fit.corrections, windows=self._window_factor(better))
        other = WindowTest(self._entries, better).fit(fit.values, corrections)
        return strongest(fit, replace(other, named=fit.named, uncertain_fragments=fit.uncertain_fragments))

    def _record(self, test: WindowTest, fit: Fit, named: bool) -> None:
        self._fits.append(fit := replace(fit, named=named))
        if fit.significance < self._query.threshold:
            return
        if named:
            self._named += self._claim(test.window, fit)
        else:
            in_doubt = max(1, test.fragments.in_doubt(fit.values))
            self._unnamed.append((test.window, replace(fit, uncertain_fragments=in_doubt)))

    def _claim(self, window: range, fit: Fit) -> list[Passage]:
        passages = []
        for extent in self._edges.passages(window, fit.values) if self._query.spans else [window]:
            if fit.named or not self._taken[extent.start : extent.stop].any():
                diluted = fit.named and 2 * len(extent) <= len(window)
                passages.append(Passage(extent, self._sharpened(fit, extent) if diluted else fit))
                self._taken[extent.start : extent.stop] = True
        return passages

    def _divided(self, passages: list[Passage]) -> list[Passage]:
        """Authors who share a fragment each fit the other's passage a little. The better fit gets what both claim."""
        if len(passages) < 2:
            return passages
        owner = np.full(len(self._everything), -1)
        for i, (extent, fit) in enumerate(passages):
            before = owner[extent.start : extent.stop].copy()
            owner[extent.start : extent.stop] = np.where(before < 0, i, before)
            for j in set(before.tolist()) - {-1}:
                if ((rival := passages[j].fit.values) != fit.values).any():
                    for region in runs(before == j, extent.start):
                        owner[region.start : region.stop] = np.where(
                            self._edges.prefers(region, fit.values, rival), i, j
                        )
        return [
            Passage(kept, fit)
            for i, (extent, fit) in enumerate(passages)
            for kept in runs(owner[extent.start : extent.stop] == i, extent.start)
        ]

    def _is_taken(self, window: range) -> bool:
        """Whether too little of a window lies outside the passages that were found to hold another."""
        return int(np.count_nonzero(~self._taken[window.start : window.stop])) < 24

    def _window_factor(self, window: range) -> float:
        return window_factor(blocks_in(len(window)), blocks_in(len(self._everything)))
