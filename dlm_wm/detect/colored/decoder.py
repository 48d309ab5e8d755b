"""The `Decoder` for key formats 1 and 2."""

import math

from dlm_wm.detect import jit
from dlm_wm.detect.colored.fitting import Fitter
from dlm_wm.detect.colored.search import SpanSearch
from dlm_wm.detect.corrections import Corrections, whole_text_factor
from dlm_wm.detect.decoder import Decoded, Passage, Query
from dlm_wm.detect.pairs import Pairs
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.layout import TABULATED


class ColorDecoder:
    """Counts the pairs that hold, in the whole text and in the windows that the span search proposes."""

    def __init__(self, fingerprint: Fingerprint, query: Query) -> None:
        self.fingerprint, self.query = fingerprint, query
        # No choice of window makes up for three quarters of the threshold, so such a fit is not worth naming.
        self._fitter = Fitter(fingerprint, query.algorithm, query.candidates, query.blind, query.threshold / 4)
        self.fewest_payloads, self.most_bits = self._fitter.fewest_payloads, math.log2(fingerprint.layout.colors)

    def decode(self, pairs: Pairs, corrections: Corrections) -> Decoded:
        jit.note_work(3 * len(pairs) << min(self.fingerprint.layout.widths[0], TABULATED))
        whole = self._fitter(pairs).corrected(corrections, whole_text_factor(self.query.spans))
        if self.query.spans:
            return SpanSearch(self._fitter, pairs, whole, self.query.threshold).run()
        return Decoded(whole, [Passage(range(len(pairs)), whole)] if whole.significance >= self.query.threshold else [])
