"""How much text our detector needs to name an identity."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
from scipy import stats

from dlm_wm.analysis import paper
from dlm_wm.analysis.options import PlanOptions
from dlm_wm.detect.detector import DEFAULT_FPR, Detector
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.posterior import NAME_BELOW, any_wrong, chance_of, rate_grid, wrong_odds
from dlm_wm.detect.verdict import IdentityDecoder
from dlm_wm.errors import WatermarkError, WatermarkWarning, check_number, check_options
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.layout import TABULATED, Layout

_MARGIN = 1.08  # for sampling error, and for the detector's guards against two authors, which the model leaves out
_MOST_PAIRS = 50_000


@dataclass(frozen=True)
class Edits:
    """Shares of the tokens, each edited at random."""

    insertions: float = 0.0
    deletions: float = 0.0
    substitutions: float = 0.0

    def __post_init__(self) -> None:
        for name, share in vars(self).items():
            check_number(name, share, 0, 0.99)

    @property
    def growth(self) -> float:
        return (1 - self.deletions) * (1 + self.insertions)

    def error_rate(self, before: float, layout: Layout) -> float:
        """A pair is intact if none of its tokens was replaced and nothing came or went between them."""
        intact = ((1 - self.deletions) * (1 - self.insertions)) ** layout.context / (1 + self.insertions)
        intact *= (1 - self.substitutions) ** (layout.context + 1)
        return intact * before + (1 - intact) * (1 - 1 / layout.colors)


@dataclass(frozen=True)
class Plan:
    pairs: int  # independent pairs that our detector needs, in the text as it arrives
    paper_pairs: int
    paper_pairs_normal: int
    paper_pairs_poisson: int
    paper_fragment_bits: int
    error_rate: float  # after the edits
    confidence: float
    pairs_to_write: int  # before the edits
    tokens: int | None = None  # to write; known only from sample texts, as are the two below
    words: int | None = None
    measured_error_rate: float | None = None


def plan(
    bits: int,
    error_rate: float,
    *,
    colors: int | None = None,
    fragment_bits: int | None = None,
    context: int = 1,
    parity: bool | None = None,
    salt_bits: int | None = None,
    **options: Unpack[PlanOptions],
) -> Plan:
    """Say how much text an identity needs, with no key and no samples.

    Args:
        bits: The width of the identity.
        error_rate: The share of pairs that do not hold.
        colors: As in `Watermark.create`.
        fragment_bits: As in `Watermark.create`.
        context: As in `Watermark.create`.
        parity: As in `KeyOptions`.
        salt_bits: As in `KeyOptions`.
        **options: The `PlanOptions`.
    """
    check_options(plan, options, PlanOptions)
    layout = Layout.choose(bits, colors, fragment_bits, context, parity=parity, salt_bits=salt_bits)
    theirs = Layout.choose(bits or layout.payload, fragment_bits=fragment_bits, paper=True)
    return plan_for(layout, theirs, error_rate, **options)


def plan_for(
    layout: Layout,
    theirs: Layout,
    error_rate: float,
    confidence: float = 0.99,
    fpr: float = DEFAULT_FPR,
    **edits: float,
) -> Plan:
    """`theirs` is the layout for which to give the paper's count."""
    changes = Edits(**edits)
    check_number("error_rate", error_rate, 0, 1)
    check_number("confidence", confidence, 0.01, 0.999)
    check_number("fpr", fpr, 0, 1, exclusive=True)
    rate = changes.error_rate(error_rate, layout)
    pairs = pairs_needed(layout, rate, confidence, fpr)
    formulas = paper.exact_pairs, paper.normal_pairs, paper.poisson_pairs
    exact, normal, poisson = (formula(theirs.data_widths, rate, confidence) for formula in formulas)
    return Plan(
        pairs, exact, normal, poisson, theirs.fragment_bits, rate, confidence, math.ceil(pairs / changes.growth)
    )


def plan_from_texts(fingerprint: Fingerprint, texts: Iterable[str], **options: Unpack[PlanOptions]) -> Plan:
    """Measure the error rate on marked texts, and answer in tokens and words too."""
    detector, examine = Detector([fingerprint]), IdentityDecoder(fingerprint)
    totals, read, given = np.zeros(4), 0, 0
    for text in texts:
        given += 1
        if detector(text).watermarked:
            ids = np.array(fingerprint.vocabulary.encode(text.encode(errors="replace").decode()))
            verdict = examine(Pairs.of(fingerprint, ids))
            totals += verdict.matches, verdict.pairs, len(ids), len(text.split())
            read += 1
    if not read:
        raise WatermarkError(f"None of the {given} sample texts carries this key's mark. Give longer, marked ones.")
    if read < given:
        message = f"No mark was found in {given - read} of {given} samples. They are left out, so this is optimistic."
        warnings.warn(message, WatermarkWarning, stacklevel=3)

    matches, pairs, tokens, words = totals.tolist()
    rate = 1 - matches / pairs
    result = plan_for(fingerprint.layout, fingerprint.layout, rate, **options)
    scale = result.pairs_to_write / pairs
    return replace(result, tokens=math.ceil(tokens * scale), words=math.ceil(words * scale), measured_error_rate=rate)


def pairs_needed(layout: Layout, error_rate: float, confidence: float, fpr: float) -> int:
    trials = int(np.clip(30 / (1 - confidence), 2000, 20_000))

    def enough(pairs: int) -> bool:
        if pairs > _MOST_PAIRS or 1 - error_rate <= 1 / layout.colors:
            raise WatermarkError(
                f"At an error rate of {error_rate:.3g}, pairs hold too near the chance rate of 1/{layout.colors} "
                "for any text of a useful length. Use more colors, or plan for fewer errors."
            )
        return modelled_success(layout, pairs, error_rate, fpr, trials) >= confidence

    return math.ceil(_MARGIN * paper.least(enough, layout.payload // int(math.log2(layout.colors)) or 1))


def modelled_success(layout: Layout, pairs: int, error_rate: float, fpr: float, trials: int) -> float:
    """How often the detector's own rule names the identity, if each wrong value matches pairs at random."""
    rng, chance, count = np.random.default_rng(0), 1 / layout.colors, len(layout.widths)
    trials = max(1000, min(trials, 200_000 // count))
    sizes = rng.multinomial(pairs, np.full(count, 1 / count), trials)
    matches = rng.binomial(sizes, 1 - error_rate)
    significant = stats.binom.sf(matches.sum(axis=1) - 1, pairs, chance) <= fpr / 2 ** (layout.payload + 1)
    if not significant.any():
        return 0.0

    gain, loss = rate_grid(layout.colors)
    own = matches[:, None] * gain + (sizes - matches)[:, None] * loss
    widths = np.broadcast_to(layout.widths, sizes.shape)
    rivals = np.broadcast_to(np.array(layout.widths, float), own.shape).copy()  # their expectation, for wide fragments
    for size in np.unique(sizes) if layout.widths[0] <= TABULATED else ():
        where = np.nonzero(sizes == size)
        counts = np.arange(int(size * chance / 2), min(size, int(size * chance + 4 * math.sqrt(size) + 8)) + 1)
        histograms = rng.poisson((2.0 ** widths[where] - 1)[:, None] * stats.binom.pmf(counts, size, chance))
        bits = counts * gain + (size - counts) * loss
        top = bits.max(axis=1)
        rivals[where[0], :, where[1]] = top + np.log2(histograms @ np.exp2(bits.T - top) + 1e-300)
    errors = chance_of(any_wrong(layout, wrong_odds(layout, own, rivals)))
    return float((significant & (errors < NAME_BELOW)).mean())
