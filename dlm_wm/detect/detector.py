"""From a text to an answer, under every key."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache

from dlm_wm.detect import jit
from dlm_wm.detect.candidates import Candidates
from dlm_wm.detect.colored.decoder import ColorDecoder
from dlm_wm.detect.corrections import Corrections, whole_text_factor
from dlm_wm.detect.decoder import Decoder, Query
from dlm_wm.detect.findings import Findings
from dlm_wm.detect.result import DEFAULT_FPR, Detection
from dlm_wm.detect.text.weights import Proxy, Weigh
from dlm_wm.detect.tokenized import MAX_CHARACTERS, Text, Tokenized, tokenize
from dlm_wm.errors import WatermarkError, check_number
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import Identity, identity_of, parse_identity
from dlm_wm.scheme.layout import TABULATED

__all__ = ["DEFAULT_FPR", "MAX_CHARACTERS", "Detector", "Text"]

_STRONG_MARK = 1.5  # bits a pair. If even such a mark would not show in a text, the text is too short to tell.


class Detector:
    """Keys and options, prepared once for many texts. It keeps nothing from one text to the next.

    `DetectOptions` explains the options.
    """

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
        self.fpr, self.proxy, self.tests_one = fpr, proxy, identity is not None or user is not None
        blind = Query(-math.log2(fpr), spans=spans, algorithm=algorithm)
        fingerprints = list({each.key.id: each for each in fingerprints}.values())
        carriers = [each for each in fingerprints if each.layout.bits]
        if not carriers and (self.tests_one or candidates is not None):
            raise WatermarkError("A key of 0 bits carries no identity. Detect without an identity, user or list.")

        # Where one identity is tested, these look for any other. A blind search of a wide polynomial takes too long.
        searchable = [each for each in carriers if self.tests_one and each.layout.widths[0] <= TABULATED]
        self._for_others = [decoder_for(each, blind._replace(algorithm="auto")) for each in searchable]
        if identity is not None:
            identity = parse_identity(identity, max(each.layout.bits for each in carriers))
            carriers = [each for each in carriers if identity >> each.layout.bits == 0]
            candidates = [identity]
        elif candidates is not None and not isinstance(candidates, str | bytes):
            candidates = list(candidates)
        self._decoders = []
        for fingerprint in carriers if self.tests_one else fingerprints:
            given = candidates if user is None else [identity_of(fingerprint.key, user)]
            listed = None if given is None or not fingerprint.layout.bits else Candidates(fingerprint.key, given)
            self._decoders.append(decoder_for(fingerprint, blind._replace(candidates=listed, blind=not self.tests_one)))

    @property
    def collisions(self) -> list[tuple[str, ...]]:
        """The groups of candidates that share an identity, and so cannot be told apart."""
        lists = (each.query.candidates for each in self._decoders)
        return [names for listed in lists if listed for names in listed.collisions]

    def __call__(self, text: Text) -> Detection:
        jit.note_text()
        weigh = None if self.proxy is None else cache(self.proxy.weigh)
        found = self._read(text, self._decoders, weigh, questions=1)
        if found.identity is not None or found.too_short or not self._for_others:
            return found
        tested = {each.fingerprint.key.id: each.query.candidates for each in self._decoders}
        spans = self._read(text, self._for_others, weigh, questions=2).spans
        others = [
            each.p_value
            for each in spans
            if each.identity is not None and each.identity not in (tested.get(each.key_id) or ())
        ]
        return replace(found, another_identity=bool(others), another_p_value=min(others, default=None))

    def _read(self, text: Text, decoders: list[Decoder], weigh: Weigh | None, questions: int) -> Detection:
        corrections = Corrections(questions=questions, keys=len(decoders), weights=1 if weigh is None else 2)
        findings = Findings(self.fpr)
        for plain in tokenize(text, decoders, corrections):
            distinct, most_bits = int(plain.pairs.fresh().sum()), math.log2(plain.decoder.fingerprint.layout.colors)
            needed = _evidence_needed(plain)
            findings.note_length(distinct, enough=distinct * min(_STRONG_MARK, 0.7 * most_bits) >= needed)
            if distinct * most_bits < needed:
                continue  # even if every pair held, the threshold would be out of reach
            findings.add(plain, plain.decoder.decode(plain.pairs, plain.corrections))
            if weigh is not None and (weighted := plain.weighted(weigh)).pairs.fresh().sum() * most_bits >= needed:
                findings.add(weighted, plain.decoder.decode(weighted.pairs, plain.corrections))
        return findings.detection()


def decoder_for(fingerprint: Fingerprint, query: Query) -> Decoder:
    return ColorDecoder(fingerprint, query)


def _evidence_needed(text: Tokenized) -> float:
    """The fewest bits with which any test of this text reaches the threshold."""
    query, payloads = text.decoder.query, text.decoder.fewest_payloads
    return query.threshold + replace(text.corrections, payloads=payloads, windows=whole_text_factor(query.spans)).bits
