"""From the passages that the decoders found in a text to one `Detection`."""

from dataclasses import replace

import numpy as np

from dlm_wm.detect.corrections import p_value
from dlm_wm.detect.decoder import Decoded, Fit, Passage, strongest
from dlm_wm.detect.result import Detection, Span
from dlm_wm.detect.tokenized import Tokenized
from dlm_wm.scheme.identity import from_fragments


class Findings:
    """Collects the results of one text's tests, under all keys and readings."""

    def __init__(self, fpr: float) -> None:
        self._fpr, self._most_pairs, self._long_enough = fpr, 0, False
        self._fits: list[Fit] = []
        self._spans: list[tuple[Fit, Span]] = []

    def note_length(self, distinct_pairs: int, enough: bool) -> None:
        self._most_pairs, self._long_enough = max(self._most_pairs, distinct_pairs), self._long_enough or enough

    @property
    def settled(self) -> bool:
        """Whether an identity has been named, or the mark of a key that carries none has been found."""
        return any(fit.named for fit, _ in self._spans)

    def add(self, text: Tokenized, decoded: Decoded) -> None:
        self._fits += [decoded.best, *(each.fit for each in decoded.passages)]
        self._spans += [(each.fit, _span(text, each)) for each in decoded.passages]

    def detection(self) -> Detection:
        if not self._fits:
            return Detection(False, None, 1.0, pairs=self._most_pairs, too_short=True, fpr=self._fpr)
        best = strongest(*self._fits)
        found = Detection(
            watermarked=bool(self._spans),
            identity=None,
            p_value=p_value(best.significance),
            pairs=best.pairs,
            matches=best.matches,
            evidence=best.evidence,
            too_short=not self._long_enough and not self._spans,
            gave_up=any(each.gave_up for each in self._fits),
            fpr=self._fpr,
            weighted=best.weighted,
        )
        if not self._spans:
            return found
        ranked = [span for _, span in sorted(self._spans, key=lambda each: (not each[0].named, -each[0].significance))]
        leading = {name: getattr(ranked[0], name) for name in ("identity", "names", "key_id", "uncertain_fragments")}
        spans = _merged(ranked) if any(fit.weighted for fit, _ in self._spans) else ranked
        return replace(found, spans=_without_overlaps(spans), **leading)


def _span(text: Tokenized, passage: Passage) -> Span:
    decoder, offsets, inside, fit = text.decoder, text.offsets, text.pairs[passage.extent], passage.fit
    key, query = decoder.fingerprint.key, decoder.query
    identity = from_fragments(key, fit.values) if fit.named and key.layout.bits else None
    names = query.candidates.names if query.candidates and query.blind else {}
    return Span(
        start=int(offsets[inside.first[0], 0]),
        end=int(offsets[inside.last[-1], 1]),
        identity=identity,
        p_value=p_value(fit.significance),
        names=() if identity is None else names.get(identity, ()),
        key_id=key.id,
        uncertain_fragments=fit.uncertain_fragments if key.layout.bits else 0,
        holding=offsets[inside.last[decoder.fingerprint.holds(inside.context, inside.successor, fit.values)]],
    )


def _merged(ranked: list[Span]) -> list[Span]:
    """Two tests can give one passage different edges. It gets the stronger p-value, and covers both."""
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


def _without_overlaps(ranked: list[Span]) -> tuple[Span, ...]:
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
