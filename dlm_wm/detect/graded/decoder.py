"""The `Decoder` for key format 3."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from dlm_wm.detect.corrections import (
    Corrections,
    payload_factor,
    proposed_factor,
    whole_text_factor,
    window_factor,
)
from dlm_wm.detect.decoder import Decoded, Fit, Passage, Query, joined, strongest
from dlm_wm.detect.graded.edges import Edges
from dlm_wm.detect.graded.entries import Entries
from dlm_wm.detect.graded.naming import NAMING_BITS, Proposal, WindowTest
from dlm_wm.detect.graded.screening import blind_peaks, blocks_in, listed_peaks
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.scored import ScoredPairs
from dlm_wm.errors import WatermarkError
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.graded import Codewords
from dlm_wm.scheme.identity import from_fragments, to_fragments
from dlm_wm.scheme.levels import CHANCES

MOST_FOLLOWED = 2048  # listed payloads that get a screen of their own. More are found by the blind one.
_PROMISING = 0.0  # log2 odds from which a proposed window is tested
_CLEAR = 8.0  # log2 odds from which a window is proposed, however many others are
_PAIRS_A_WINDOW = 800  # of text for each further window that is proposed below those odds
_SLACK = 25  # bits by which a proposed window's significance can be below that of the best window near it


class GradedDecoder:
    """Sums table scores, in the whole text and in the windows that a screen proposes. The seal decides who is named."""

    most_bits = -math.log2(CHANCES[-1])

    def __init__(self, fingerprint: Fingerprint, query: Query) -> None:
        if query.algorithm not in ("auto", "exhaustive"):
            raise WatermarkError(
                f"A key of format 3 is always searched exhaustively, not by {query.algorithm!r}. Drop the algorithm."
            )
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
        decoder = self._decoder
        self._test(self._everything, whole_text_factor(self._query.spans), decoder.blind, listed=True)
        if self._query.spans and not self._is_taken(self._everything):
            self._search_followed()
            self._search_blind()
        passages = self._named
        # The whole text comes last, so that it cannot swallow a passage that has edges.
        for window, fit in sorted(self._unnamed, key=lambda each: (each[0] == self._everything, -each[1].significance)):
            if not (window == self._everything and passages):
                passages += self._claim(window, fit)
        return Decoded(strongest(*self._fits), joined(passages))

    def _search_followed(self) -> None:
        if (codewords := self._decoder.followed_codewords) is None:
            return
        for window, odds in listed_peaks(self._entries, codewords):
            if odds < self._query.threshold - 6:
                break
            if not self._is_taken(window):
                counted = self._entries.counted(window)
                best = counted.payload_scores(codewords, np.zeros(len(counted), np.int64), 1).argmax()
                window = self._edges.strongest(window, codewords.values[best, : self._entries.scorer.fragments])
                # This window was chosen by all of a payload's pairs, so its name is corrected for every window.
                self._test(window, self._window_factor(window), blind=not self._query.candidates, listed=True)

    def _search_blind(self) -> None:
        decoder, listed = self._decoder, self._decoder.followed is None
        if not listed and not decoder.both:
            return
        peaks = blind_peaks(self._entries)
        count = max(sum(each.odds >= _CLEAR for each in peaks) + 2, 2 + len(self._everything) // _PAIRS_A_WINDOW)
        peaks = peaks[:count]
        for rank, (window, odds) in enumerate(peaks, 1):
            # Beside a passage, a weaker one is likelier than it is in a text with none.
            worth = odds >= _PROMISING or bool(self._named or self._unnamed)
            if worth and window != self._everything and not self._is_taken(window):
                self._test(window, proposed_factor(rank, len(peaks)), decoder.blind, listed)

    def _test(self, window: range, naming_factor: float, blind: bool, listed: bool) -> None:
        """Test a window for any payload, for the listed ones, or both. `naming_factor` is its factor for the seal."""
        test, decoder, candidates = WindowTest(self._entries, window), self._decoder, self._query.candidates
        proposals = test.blind() if blind or (candidates and not candidates.enumerable) else []
        if window != self._everything:
            least = self._query.threshold + math.log2(decoder.fewest_payloads * self._window_factor(window)) - _SLACK
            proposals = [each for each in proposals if each.rough_evidence >= least]
        tried = [(each, decoder.blind_payloads) for each in proposals if blind]
        if listed and candidates:
            if candidates.enumerable:
                leaders = test.listed(candidates.values)
            else:
                key = decoder.fingerprint.key
                leaders = [each.values for each in proposals if from_fragments(key, each.values) in candidates]
            tried += [(test.as_listed(each, candidates.payloads), decoder.fewest_payloads) for each in leaders]
        fits: dict[bytes, list[Fit]] = {}
        for proposal, payloads in tried:
            fits.setdefault(proposal.values.tobytes(), []).append(self._fit(test, proposal, payloads, naming_factor))
        for each in fits.values():
            self._record(window, replace(strongest(*each), named=any(fit.named for fit in each)))

    def _fit(self, test: WindowTest, proposal: Proposal, payloads: float, naming_factor: float) -> Fit:
        values, threshold, whole = proposal.values, self._query.threshold, test.window == self._everything
        windows = whole_text_factor(self._query.spans) if whole else self._window_factor(test.window)
        fit = test.fit(values, replace(self._corrections, payloads=payloads, windows=windows))
        if not whole and fit.significance >= threshold - _SLACK:
            fit = self._sharpened(fit, test.window)
        if not self._decoder.fingerprint.layout.bits:
            return replace(fit, named=True)  # there is nobody to name
        if fit.significance < threshold and self._decoder.blind:
            return fit
        for_naming = replace(self._corrections, payloads=payload_factor(1, self._decoder.both), windows=naming_factor)
        if (naming := test.naming_significance(proposal, for_naming)) >= NAMING_BITS:
            return replace(fit, named=True)
        if not self._decoder.blind:
            # Someone else's text can share a fragment with the one tested identity. That is no sign of this identity.
            fit = replace(fit, evidence=min(fit.evidence, max(naming, 0) + fit.corrections.bits))
        return replace(fit, uncertain_fragments=max(1, test.fragments.in_doubt(values)))

    def _sharpened(self, fit: Fit, window: range) -> Fit:
        """The fit, or its payload's test on a better window near this one."""
        better = self._edges.strongest(window, fit.values)
        if better == window:
            return fit
        corrections = replace(fit.corrections, windows=self._window_factor(better))
        other = WindowTest(self._entries, better).fit(fit.values, corrections)
        return strongest(fit, replace(other, named=fit.named, uncertain_fragments=fit.uncertain_fragments))

    def _record(self, window: range, fit: Fit) -> None:
        self._fits.append(fit)
        if fit.significance < self._query.threshold:
            return
        if fit.named:
            self._named += self._claim(window, fit)
        else:
            self._unnamed.append((window, fit))

    def _claim(self, window: range, fit: Fit) -> list[Passage]:
        passages = []
        for extent in self._edges.passages(window, fit.values) if self._query.spans else [window]:
            if fit.named or not self._taken[extent.start : extent.stop].any():
                diluted = fit.named and 2 * len(extent) <= len(window)
                passages.append(Passage(extent, self._sharpened(fit, extent) if diluted else fit))
                self._taken[extent.start : extent.stop] = True
        return passages

    def _is_taken(self, window: range) -> bool:
        """Whether too little of a window lies outside the passages that were found to hold another."""
        return np.count_nonzero(~self._taken[window.start : window.stop]) < 24

    def _window_factor(self, window: range) -> float:
        return window_factor(blocks_in(len(window)), blocks_in(len(self._everything)))
