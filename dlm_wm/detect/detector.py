"""From a text to an answer, under every key and reading, with every test paid for."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from dlm_wm.detect import jit
from dlm_wm.detect.recovery.suspects import Suspects
from dlm_wm.detect.result import DEFAULT_FPR, Detection, Span
from dlm_wm.detect.significance import p_value
from dlm_wm.detect.spans.format1 import Format1Search
from dlm_wm.detect.spans.search import Passage, SpanSearch
from dlm_wm.detect.text.weights import Proxy, Weigh
from dlm_wm.detect.trials import MAX_CHARACTERS, Text, Trial, trials
from dlm_wm.detect.verdict import IdentityDecoder, Verdict, strongest
from dlm_wm.errors import WatermarkError, check_number
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import Identity, from_fragments, identity_of, parse_identity
from dlm_wm.scheme.layout import TABULATED

__all__ = ["DEFAULT_FPR", "MAX_CHARACTERS", "Detector", "Text"]

_STRONG_MARK = 1.5  # bits a pair. A text too short to be read at this rate says nothing by not being read.


class Finding(NamedTuple):
    verdict: Verdict
    span: Span
    late: bool


class Detector:
    """Keys and options, prepared once for many texts. It keeps nothing from one text to the next."""

    def __init__(
        self,
        fingerprints: Sequence[Fingerprint],
        *,
        fpr: float = DEFAULT_FPR,
        identity: Identity | None = None,
        user: str | None = None,
        candidates: Iterable[Identity] | None = None,
        spans: bool = True,
        algorithm: str = "auto",
        proxy: Proxy | None = None,
    ) -> None:
        check_number("fpr", fpr, 0, 1, exclusive=True)
        if sum(each is not None for each in (identity, user, candidates)) > 1:
            raise WatermarkError("Give one identity, one user or a list of candidates, not several of these.")
        if proxy is not None and not isinstance(proxy, Proxy):
            raise WatermarkError(f"A proxy is a causal language model's name or folder, not {type(proxy).__name__}.")
        self.fpr, self._needed, self._spans, self._proxy = fpr, -math.log2(fpr), spans, proxy
        self.tests_one = identity is not None or user is not None
        fingerprints = list({each.key.id: each for each in fingerprints}.values())
        naming_from = self._needed / 4  # no choice of window makes up for so little evidence
        # Where one identity is tested, these look for any other. A blind search of a wide polynomial takes too long.
        searched = [each for each in fingerprints if self.tests_one and each.layout.widths[0] <= TABULATED]
        self._for_others = [IdentityDecoder(each, naming_from=naming_from) for each in searched if each.layout.bits]
        if self.tests_one or candidates is not None:
            if not any(each.layout.bits for each in fingerprints):
                raise WatermarkError("A key of 0 bits carries no identity. Detect without an identity, user or list.")
            fingerprints = [each for each in fingerprints if each.layout.bits or not self.tests_one]
        if identity is not None:
            identity = parse_identity(identity, max(each.layout.bits for each in fingerprints))
            fingerprints = [each for each in fingerprints if identity >> each.layout.bits == 0]
            candidates = [identity]
        elif candidates is not None and not isinstance(candidates, str | bytes):
            candidates = list(candidates)
        self._decoders = []
        for fingerprint in fingerprints:
            listed = candidates if user is None else [identity_of(fingerprint.key, user)]
            suspects = None if listed is None or not fingerprint.layout.bits else Suspects(fingerprint.key, listed)
            self._decoders.append(IdentityDecoder(fingerprint, algorithm, suspects, not self.tests_one, naming_from))

    @property
    def collisions(self) -> list[tuple[str, ...]]:
        return [names for each in self._decoders if each.suspects for names in each.suspects.collisions]

    def __call__(self, text: Text) -> Detection:
        jit.note_text()
        weigh = None if self._proxy is None else cache(self._proxy.weigh)
        found = self._read(text, self._decoders, weigh, 0)
        if found.identity is not None or found.too_short or not self._for_others:
            return found
        # A second question about the same text, so its p-value is doubled. Its answer names nobody.
        tested = {each.fingerprint.key.id: each.suspects.names for each in self._decoders if each.suspects}
        named = (each for each in self._read(text, self._for_others, weigh, 1).spans if each.identity is not None)
        others = [each.p_value for each in named if each.identity not in tested.get(each.key_id, ())]
        return replace(found, another_identity=bool(others), another_p_value=min(others, default=None))

    def _read(self, text: Text, decoders: list[IdentityDecoder], weigh: Weigh | None, cost: float) -> Detection:
        """With a proxy, the plain and the weighted count each get half of every test's share."""
        verdicts: list[Verdict] = []
        findings: list[Finding] = []
        most_pairs, too_short = 0, True
        for plain in trials(text, decoders, cost + (weigh is not None), self._spans):
            distinct, most_bits = int(plain.pairs.fresh().sum()), math.log2(plain.decoder.layout.colors)
            wanted = plain.decoder.least_cost + plain.cost + self._spans + self._needed
            most_pairs = max(most_pairs, distinct)
            too_short &= distinct * min(_STRONG_MARK, 0.7 * most_bits) < wanted
            if distinct * most_bits < wanted:
                continue  # even if every pair held, the threshold would be out of reach
            for trial in [plain] if weigh is None else [plain, plain.weighed(weigh)]:
                if trial is plain or trial.pairs.fresh().sum() * most_bits >= wanted:
                    verdict, passages, late = self._examine(trial)
                    verdicts.append(verdict)
                    findings += [Finding(each.verdict, self._span(trial, each), False) for each in passages]
                    findings += [Finding(each.verdict, self._span(trial, each), True) for each in late]
        if not verdicts:
            return Detection(False, None, 1.0, pairs=most_pairs, too_short=True, fpr=self.fpr)

        findings = _without_late_repeats(findings)
        best = strongest(*verdicts, *(each.verdict for each in findings))
        found = Detection(
            watermarked=bool(findings),
            identity=None,
            p_value=p_value(best.margin),
            pairs=best.pairs,
            matches=best.matches,
            evidence=best.evidence,
            too_short=too_short and not findings,
            gave_up=any(each.gave_up for each in verdicts),
            fpr=self.fpr,
            weighted=best.weighted,
        )
        if not findings:
            return found
        ranked = [each.span for each in sorted(findings, key=lambda f: (not f.verdict.named, -f.verdict.margin))]
        leading = {name: getattr(ranked[0], name) for name in ("identity", "names", "key_id", "uncertain_fragments")}
        return replace(found, spans=_apart(ranked if weigh is None else _merged(ranked)), **leading)

    def _examine(self, trial: Trial) -> tuple[Verdict, list[Passage], list[Passage]]:
        """The best verdict, the passages, and those that only the second search of a format 1 key found.

        With the span search, the whole text gets half of the test's budget, and its windows share the other half.
        """
        decoder, pairs, cost = trial.decoder, trial.pairs, trial.cost
        jit.note_work(3 * len(pairs) << min(decoder.layout.widths[0], TABULATED))
        whole = decoder(pairs).paying(cost + self._spans)
        if not self._spans:
            return whole, [Passage(range(len(pairs)), whole)] if whole.margin >= self._needed else [], []
        search = SpanSearch(decoder, pairs, whole, cost + 1, self._needed)
        if decoder.fingerprint.key.version > 1 or pairs.weights is not None:
            passages = search.passages()
            return search.best, passages, []
        first = Format1Search(decoder, pairs, whole, cost + 1, self._needed)
        passages = first.passages()
        return first.best, passages, search.passages_beside([each for each in passages if each.verdict.named])

    def _span(self, trial: Trial, passage: Passage) -> Span:
        decoder, pairs, offsets = trial.decoder, trial.pairs, trial.offsets
        key, verdict = decoder.fingerprint.key, passage.verdict
        inside = pairs[passage.window]
        identity = from_fragments(key, verdict.values) if verdict.named and key.layout.bits else None
        listed = decoder.suspects.names if decoder.suspects and not self.tests_one else {}
        return Span(
            start=int(offsets[inside.first[0], 0]),
            end=int(offsets[inside.last[-1], 1]),
            identity=identity,
            p_value=p_value(verdict.margin),
            names=() if identity is None else listed.get(identity, ()),
            key_id=key.id,
            uncertain_fragments=verdict.uncertain_fragments if key.layout.bits else 0,
            holding=offsets[inside.last[decoder.holds(inside, verdict.values)]],
        )


def _without_late_repeats(findings: list[Finding]) -> list[Finding]:
    """What format 1's own search found keeps its p-value, under whichever reading the second search finds it again."""
    first = [each for each in findings if not each.late]

    def repeats(late: Finding, early: Finding) -> bool:
        shared = min(late.span.end, early.span.end) - max(late.span.start, early.span.start)
        return shared > 0 and late.span.key_id == early.span.key_id and early.verdict.named >= late.verdict.named

    return first + [each for each in findings if each.late and not any(repeats(each, early) for early in first)]


def _merged(ranked: list[Span]) -> list[Span]:
    """The plain and the weighted count draw one passage differently. It gets the stronger p-value, and covers both."""
    kept: list[Span] = []
    for span in ranked:
        for i, other in enumerate(kept):
            same = span.identity is not None and (span.identity, span.key_id) == (other.identity, other.key_id)
            if same and other.start < span.end and span.start < other.end:
                holding = np.unique(np.vstack([span.holding, other.holding]), axis=0)
                start, end = min(span.start, other.start), max(span.end, other.end)
                kept[i] = replace(other, start=start, end=end, holding=holding)
                break
        else:
            kept.append(span)
    return kept


def _apart(ranked: list[Span]) -> tuple[Span, ...]:
    """Spans in the text's order. Where two overlap, the stronger keeps the overlap, or all if that is most of it."""
    kept: list[Span] = []
    for span in ranked:
        start, end = span.start, span.end
        for other in kept:
            if other.start < end and start < other.end:
                start, end = (other.end, end) if end - other.end > other.start - start else (start, other.start)
        if 2 * (end - start) > span.end - span.start:
            kept.append(replace(span, start=start, end=end))
    return tuple(sorted(kept, key=lambda span: span.start))
