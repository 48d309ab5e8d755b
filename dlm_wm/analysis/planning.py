"""How much text our detector needs to name an identity."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import NamedTuple, Unpack

import numpy as np

from dlm_wm.analysis import colored_model, paper
from dlm_wm.analysis.graded_model import GradedText
from dlm_wm.analysis.options import PlanOptions
from dlm_wm.detect.detector import Detector
from dlm_wm.detect.result import DEFAULT_FPR
from dlm_wm.detect.text.weights import Proxy
from dlm_wm.errors import WatermarkError, WatermarkWarning, check_number, check_options
from dlm_wm.loading.hub import portable_name
from dlm_wm.loading.profiles import Profile, find_profile
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.formats import choose_format
from dlm_wm.scheme.layout import Layout

_MARGIN = 1.08  # for what the models of the detector leave out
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
        """The edited text's length over the original's."""
        return (1 - self.deletions) * (1 + self.insertions)

    def intact(self, layout: Layout) -> float:
        """The share of the edited text's pairs with no token replaced, and none added or removed between them."""
        unbroken = ((1 - self.deletions) * (1 - self.insertions)) ** layout.context / (1 + self.insertions)
        return unbroken * (1 - self.substitutions) ** (layout.context + 1)

    def error_rate(self, before: float, layout: Layout) -> float:
        intact = self.intact(layout)
        return intact * before + (1 - intact) * (1 - 1 / layout.colors)


@dataclass(frozen=True)
class Plan:
    """How much text a blind read needs. The fields from `tokens` on are known only from sample texts.

    Attributes:
        pairs: Distinct pairs that our detector needs, in the text as it arrives.
        paper_pairs: The paper's exact count, for two colors.
        paper_pairs_normal: Its normal approximation.
        paper_pairs_poisson: Its Poisson approximation.
        paper_fragment_bits: The width of the fragments that those three are for.
        error_rate: The share of pairs that do not hold, after the edits.
        confidence: The chance of naming the identity from that much text.
        pairs_to_write: `pairs`, before the edits.
        tokens: The tokens to write, for a reader who has only the key.
        words: The same in words.
        measured_error_rate: The share of the samples' pairs that do not hold.
        tokens_with_model: The tokens to write for a reader who has the proxy too. None with no proxy, or with edits.
        words_with_model: The same in words.
    """

    pairs: int
    paper_pairs: int
    paper_pairs_normal: int
    paper_pairs_poisson: int
    paper_fragment_bits: int
    error_rate: float
    confidence: float
    pairs_to_write: int
    tokens: int | None = None
    words: int | None = None
    measured_error_rate: float | None = None
    tokens_with_model: int | None = None
    words_with_model: int | None = None


class Sample(NamedTuple):
    """What was measured on one marked text. Evidence is in bits, for the identity that it carries."""

    tokens: float
    words: float
    pairs: float
    matches: float
    evidence: float
    model_evidence: float | None = None


def plan(
    bits: int,
    error_rate: float,
    *,
    colors: int | None = None,
    fragment_bits: int | None = None,
    context: int = 1,
    parity: bool | None = None,
    salt_bits: int | None = None,
    key_format: int | None = None,
    model: str | PathLike[str] | None = None,
    **options: Unpack[PlanOptions],
) -> Plan:
    """Say how much text an identity needs, with no key and no samples.

    Args:
        bits: The width of the identity.
        error_rate: The share of pairs that do not hold.
        colors: By default those of a new key for `model`, or with no model, of a chat model's key.
        fragment_bits: As in `Watermark.create`.
        context: As in `Watermark.create`.
        parity: As in `KeyOptions`.
        salt_bits: As in `KeyOptions`.
        key_format: As in `KeyOptions`.
        model: A hub name or a folder, whose profile has the colors.
        **options: The `PlanOptions`.
    """
    check_options(plan, options, PlanOptions)
    if colors is None:
        colors = (Profile() if model is None else find_profile(portable_name(str(model)))).colors
    graded = choose_format(key_format, parity is not None or fragment_bits is not None).graded
    layout = Layout.choose(bits, colors, fragment_bits, context, parity=parity, salt_bits=salt_bits, sealed=graded)
    paper_layout = Layout.choose(bits or layout.payload, fragment_bits=fragment_bits, paper=True)
    return plan_for(layout, paper_layout, error_rate, **options)


def plan_for(
    layout: Layout,
    paper_layout: Layout,
    error_rate: float,
    text: GradedText | None = None,
    *,
    confidence: float = 0.99,
    fpr: float = DEFAULT_FPR,
    **shares: float,
) -> Plan:
    """The paper's counts are for `paper_layout`. A measured `text` says more than its error rate, under format 3."""
    edits = Edits(**shares)
    check_number("error_rate", error_rate, 0, 1)
    check_number("confidence", confidence, 0.01, 0.999)
    check_number("fpr", fpr, 0, 1, exclusive=True)
    rate = edits.error_rate(error_rate, layout)
    if layout.seal_percent:
        text = replace(text or GradedText.holding(1 - error_rate, layout.colors), intact=edits.intact(layout))
        least = text.pairs_needed(layout, confidence, fpr, _MOST_PAIRS)
    else:
        least = colored_model.pairs_needed(layout, rate, confidence, fpr, _MOST_PAIRS)
    if least is None:
        raise WatermarkError(
            f"At an error rate of {rate:.3g}, pairs hold too near the chance rate of 1/{layout.colors} "
            "for any text of a useful length. Use more colors, or plan for fewer errors."
        )
    pairs, formulas = math.ceil(_MARGIN * least), (paper.exact_pairs, paper.normal_pairs, paper.poisson_pairs)
    exact, normal, poisson = (formula(paper_layout.data_widths, rate, confidence) for formula in formulas)
    to_write = math.ceil(pairs / edits.growth)
    return Plan(pairs, exact, normal, poisson, paper_layout.fragment_bits, rate, confidence, to_write)


def plan_from_samples(layout: Layout, samples: Sequence[Sample], **options: Unpack[PlanOptions]) -> Plan:
    """A plan for texts like these, in tokens and words too."""
    tokens, words, pairs, matches, evidence = np.mean([each[:5] for each in samples], axis=0).tolist()
    rate = 1 - matches / pairs
    result = plan_for(layout, layout, rate, GradedText.with_evidence(evidence, pairs), **options)
    scale = result.pairs_to_write / pairs
    result = replace(result, tokens=math.ceil(tokens * scale), words=math.ceil(words * scale), measured_error_rate=rate)

    # An edit costs a proxy far more than the pairs that it breaks, so no length is promised after edits.
    known = [each.model_evidence for each in samples if each.model_evidence is not None]
    if len(known) < len(samples) or any(options.get(name) for name in vars(Edits())):
        return result
    with_model = max(float(np.mean(known)), evidence)
    if layout.seal_percent:
        scale = plan_for(layout, layout, rate, GradedText.with_evidence(with_model, pairs), **options).pairs / pairs
    else:
        scale *= evidence / with_model
    return replace(result, tokens_with_model=math.ceil(tokens * scale), words_with_model=math.ceil(words * scale))


def plan_from_texts(
    fingerprint: Fingerprint, texts: Iterable[str], proxy: Proxy | None = None, **options: Unpack[PlanOptions]
) -> Plan:
    """Measure marked texts, and plan for texts like them."""
    measured = [_measure(fingerprint, text, proxy) for text in texts]
    samples = [each for each in measured if each is not None]
    if not samples:
        raise WatermarkError(
            f"None of the {len(measured)} sample texts carries this key's mark. Give longer, marked ones"
            + ("." if proxy else ", or read them with a proxy.")
        )
    if unread := len(measured) - len(samples):
        message = f"No mark was found in {unread} of {len(measured)} samples. They are left out, so this is optimistic."
        warnings.warn(message, WatermarkWarning, stacklevel=3)
    return plan_from_samples(fingerprint.layout, samples, **options)


def _measure(fingerprint: Fingerprint, text: str, proxy: Proxy | None) -> Sample | None:
    found = Detector([fingerprint], proxy=proxy)(text)
    if not found.watermarked:
        return None
    plain = Detector([fingerprint], identity=found.identity, spans=False, fpr=0.5)(text)
    tokens = len(fingerprint.vocabulary.encode(text.encode(errors="replace").decode()))
    with_model = None if proxy is None else found.evidence
    return Sample(tokens, len(text.split()), plain.pairs, plain.matches, plain.evidence, with_model)
