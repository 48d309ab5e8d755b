"""How much evidence a text needs for a blind read to name its identity, under format 3.

Evidence is -log2 p for the known payload. `python -m benchmarks.naming alone` prints the curve beside the measured
shares. It errs low for wide identities.
"""

import math
from statistics import NormalDist

from dlm_wm.detect.result import DEFAULT_FPR
from dlm_wm.scheme.layout import Layout


def chance_named(layout: Layout, evidence: float, fpr: float = DEFAULT_FPR) -> float:
    """For a text that is read whole. With a key of 0 bits: the chance that its mark is found."""
    if evidence < _least(layout, fpr):
        return 0.0
    return _curve(layout).cdf(math.log(evidence)) if layout.bits else 1.0


def evidence_needed(layout: Layout, confidence: float, fpr: float = DEFAULT_FPR) -> float:
    """The bits at which `chance_named` reaches the confidence."""
    return max(_least(layout, fpr), math.exp(_curve(layout).inv_cdf(confidence)) if layout.bits else 0)


def _least(layout: Layout, fpr: float) -> float:
    return layout.payload + 1 - math.log2(fpr)


def _curve(layout: Layout) -> NormalDist:
    """Of the logarithm of the evidence at which a text is first named."""
    return NormalDist(math.log(max(layout.payload + 20, 1.55 * layout.payload)), 0.16)
