"""What the detector asks of a key format's decoder, and what it gets back."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from dlm_wm.detect.candidates import Candidates
from dlm_wm.detect.corrections import Corrections
from dlm_wm.detect.pairs import Pairs
from dlm_wm.scheme.fingerprint import Fingerprint

_TOUCHING = 6  # pairs between two passages of one payload that are reported as one


@dataclass(frozen=True)
class Fit:
    """The test of one payload on one window."""

    values: np.ndarray  # (fragments,): the payload
    pairs: int  # the independent pairs that were counted
    matches: int  # how many of them hold
    evidence: float  # -log2 p, had this been the only test
    corrections: Corrections
    named: bool = False  # whether the payload is sure enough to be reported
    uncertain_fragments: int = 0
    gave_up: bool = False  # the search ended before it had ruled out every better payload
    weighted: bool = False  # a proxy scored the pairs

    @property
    def significance(self) -> float:
        """-log2 of the corrected p-value."""
        return self.evidence - self.corrections.bits

    def corrected(self, corrections: Corrections, windows: float) -> "Fit":
        """The fit as one of a text's tests: with the text's corrections and its window's, beside its own payloads'."""
        return replace(self, corrections=replace(corrections, payloads=self.corrections.payloads, windows=windows))

    def at_most(self, significance: float) -> "Fit":
        """The fit with its p-value raised to that of its seal, if that is larger."""
        excess = max(0.0, self.significance - max(significance, 0))
        return replace(self, corrections=replace(self.corrections, seal_bits=excess))


def strongest(*fits: Fit) -> Fit:
    return max(fits, key=lambda fit: fit.significance)


class Passage(NamedTuple):
    """A run of marked pairs, with the test that showed it. The window of that test can differ by a few pairs."""

    extent: range
    fit: Fit


def joined(passages: list[Passage]) -> list[Passage]:
    """In the text's order, with touching passages of one payload made one."""
    kept: list[Passage] = []
    for window, fit in sorted(passages, key=lambda passage: passage.extent.start):
        if kept and window.start - kept[-1].extent.stop <= _TOUCHING:
            before, earlier = kept[-1]
            if fit.named == earlier.named and (fit.values == earlier.values).all():
                window, fit = range(before.start, max(before.stop, window.stop)), strongest(fit, earlier)
                kept.pop()
        kept.append(Passage(window, fit))
    return kept


class Decoded(NamedTuple):
    """The most significant test that was made, and the passages that reach the threshold."""

    best: Fit
    passages: list[Passage]


class Query(NamedTuple):
    """What to look for. With candidates and `blind` together, an identity that is not listed is found too."""

    threshold: float  # -log2 of the false-positive rate
    candidates: Candidates | None = None
    blind: bool = True
    spans: bool = True
    algorithm: str = "auto"


class Decoder(Protocol):
    """Finds the payloads of one key in a text's pairs."""

    fingerprint: Fingerprint
    query: Query
    fewest_payloads: float  # the smallest factor for payloads that any of its tests has
    most_bits: float  # of evidence, that one pair can give

    def decode(self, pairs: Pairs, corrections: Corrections) -> Decoded:
        """Test the whole text and, if asked, its windows. `corrections` has the factors for keys, readings and such."""
