"""From a text to an answer, under every key and reading, with every test paid for."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlm_wm.detect.counting import note_new_text
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.readings import as_written, cleaned
from dlm_wm.detect.result import Detection, Span
from dlm_wm.detect.significance import p_value
from dlm_wm.detect.spans import Passage, SpanSearch
from dlm_wm.detect.suspects import Suspects
from dlm_wm.detect.verdict import Examiner, Verdict
from dlm_wm.errors import WatermarkError, check_number, check_size
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import Identity, from_fragments, identity_of, parse_identity

DEFAULT_FPR = 1e-6
MAX_CHARACTERS = 20_000_000
_STRONG_MARK = 1.5  # bits a pair. A text too short to be read at this rate says nothing by not being read.

Text = str | Sequence[int] | np.ndarray


class Test(NamedTuple):
    examiner: Examiner
    pairs: Pairs
    offsets: np.ndarray  # of each token in the user's text
    cost: float  # bits: this test's share of the false-positive budget is 2**-cost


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
    ) -> None:
        check_number("fpr", fpr, 0, 1, exclusive=True)
        if sum(each is not None for each in (identity, user, candidates)) > 1:
            raise WatermarkError("Give one identity, one user or a list of candidates, not several of these.")
        self.fpr, self._needed, self._spans = fpr, -math.log2(fpr), spans
        self.tests_one = identity is not None or user is not None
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
        self._examiners = []
        for fingerprint in {each.key.id: each for each in fingerprints}.values():
            listed = candidates if user is None else [identity_of(fingerprint.key, user)]
            suspects = None if listed is None or not fingerprint.layout.bits else Suspects(fingerprint.key, listed)
            self._examiners.append(Examiner(fingerprint, algorithm, suspects, blind=not self.tests_one))

    @property
    def collisions(self) -> list[tuple[str, ...]]:
        return [names for each in self._examiners if each.suspects for names in each.suspects.collisions]

    def __call__(self, text: Text) -> Detection:
        note_new_text()
        verdicts: list[Verdict] = []
        spans: list[tuple[Verdict, Span]] = []
        most_pairs, too_short = 0, True
        for test in self._tests(text):
            examiner, pairs, _, cost = test
            distinct, most_bits = int(pairs.fresh().sum()), math.log2(examiner.layout.colors)
            wanted = examiner.least_cost + cost + self._spans + self._needed
            most_pairs = max(most_pairs, distinct)
            too_short &= distinct * min(_STRONG_MARK, 0.7 * most_bits) < wanted
            if distinct * most_bits < wanted:
                continue  # even if every pair held, the threshold would be out of reach
            verdict, passages = self._examine(test)
            verdicts.append(verdict)
            spans += [(each.verdict, self._span(test, each)) for each in passages]
        if not verdicts:
            return Detection(False, None, 1.0, pairs=most_pairs, too_short=True)

        best = max(verdicts, key=lambda verdict: verdict.margin)
        found = Detection(False, None, p_value(best.margin), gave_up=any(each.gave_up for each in verdicts))
        found = replace(found, pairs=best.pairs, matches=best.matches, evidence=best.evidence)
        if not spans:
            return replace(found, too_short=too_short)
        ranked = [span for _, span in sorted(spans, key=lambda each: (not each[0].named, -each[0].margin))]
        strongest = {name: getattr(ranked[0], name) for name in ("identity", "names", "key_id", "uncertain_fragments")}
        return replace(found, watermarked=True, spans=_apart(ranked), **strongest)

    def _tests(self, text: Text) -> Iterator[Test]:
        """Each key gets an equal share of the budget. The cleaned reading, where it differs, gets half of a key's."""
        cost = math.log2(len(self._examiners))
        if not isinstance(text, str):
            ids = _token_ids(text)
            offsets = np.arange(len(ids))[:, None] + [0, 1]
            yield from (Test(each, Pairs.of(each.fingerprint, ids), offsets, cost) for each in self._examiners)
            return
        check_size(len(text), "The text", MAX_CHARACTERS, "characters")
        written = as_written(text)
        readings = [written] if (clean := cleaned(written)).text == written.text else [written, clean]
        vocabularies = {each.fingerprint.vocabulary for each in self._examiners}
        tokens = {vocabulary: [reading.tokens(vocabulary) for reading in readings] for vocabulary in vocabularies}
        for examiner in self._examiners:
            ids, offsets = zip(*tokens[examiner.fingerprint.vocabulary], strict=True)
            pairs = [Pairs.of(examiner.fingerprint, each) for each in ids]
            changed = pairs[1].stretches_unlike(pairs[0]) if len(pairs) > 1 else []
            if changed and not self._spans:
                changed = [range(len(pairs[1]))]
            yield Test(examiner, pairs[0], offsets[0], cost + bool(changed))
            for stretch in changed:
                yield Test(examiner, pairs[1][stretch], offsets[1], cost + math.log2(2 * len(changed)))

    def _examine(self, test: Test) -> tuple[Verdict, list[Passage]]:
        examiner, pairs, _, cost = test
        if self._spans:
            search = SpanSearch(examiner, pairs, cost, self._needed)
            return search.best, search.passages
        verdict = examiner(pairs).paying(cost)
        return verdict, [Passage(range(len(pairs)), verdict)] if verdict.margin >= self._needed else []

    def _span(self, test: Test, passage: Passage) -> Span:
        examiner, pairs, offsets, _ = test
        key, verdict = examiner.fingerprint.key, passage.verdict
        inside = pairs[passage.window]
        identity = from_fragments(key, verdict.values) if verdict.named and key.layout.bits else None
        listed = examiner.suspects.names if examiner.suspects and not self.tests_one else {}
        return Span(
            start=int(offsets[inside.first[0], 0]),
            end=int(offsets[inside.last[-1], 1]),
            identity=identity,
            p_value=p_value(verdict.margin),
            names=() if identity is None else listed.get(identity, ()),
            key_id=key.id,
            uncertain_fragments=verdict.uncertain_fragments if key.layout.bits else 0,
            holding=offsets[inside.last[examiner.holds(inside, verdict.values)]],
        )


def _token_ids(text: object) -> np.ndarray:
    try:
        ids = np.asarray(text.tolist() if hasattr(text, "tolist") else text)
    except (ValueError, TypeError):
        ids = np.zeros((0, 0))
    if isinstance(text, bytes) or ids.ndim != 1 or (len(ids) and ids.dtype.kind not in "iu"):
        raise WatermarkError("Detection takes one text: a string, or a flat list of token ids. Call it once for each.")
    check_size(len(ids), "The text", MAX_CHARACTERS, "tokens")
    return ids.astype(np.int64)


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
