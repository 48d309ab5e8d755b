"""From a text to an answer, under every key."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

from dlm_wm.detect import jit
from dlm_wm.detect.candidates import Candidates
from dlm_wm.detect.colored.decoder import ColorDecoder
from dlm_wm.detect.colored.recovery import REACH
from dlm_wm.detect.corrections import Corrections, whole_text_factor
from dlm_wm.detect.decoder import Decoder, Query
from dlm_wm.detect.findings import Findings
from dlm_wm.detect.graded.decoder import GradedDecoder
from dlm_wm.detect.replay import Hints, is_proxy, replay
from dlm_wm.detect.result import DEFAULT_FPR, Detection
from dlm_wm.detect.scored import ScoredPairs
from dlm_wm.detect.text.predictions import Chat, Predictor
from dlm_wm.detect.text.weights import Proxy, Weigh
from dlm_wm.detect.tokenized import MAX_CHARACTERS, Text, Tokenized, tokenize
from dlm_wm.errors import WatermarkError, check_choice, check_number
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import Identity, identity_of, parse_identity
from dlm_wm.scheme.layout import TABULATED

__all__ = ["DEFAULT_FPR", "MAX_CHARACTERS", "Detector", "Text"]

_STRONG_MARK = 1.5  # bits a pair. If even such a mark would not show in a text, the text is too short to tell.
_PROXY_GAIN = 2  # times as many, with a proxy under format 3


@dataclass
class _Job:
    """One text that is being read, with what a proxy has said of it so far."""

    text: Text
    hints: Hints
    weigh: Weigh | None = None
    replays: dict[object, ScoredPairs | WatermarkError] = field(default_factory=dict)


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
        proxy: Proxy | Predictor | None = None,
        prompt: str | Chat | None = None,
        temperature: float | None = None,
    ) -> None:
        check_number("fpr", fpr, 0, 1, exclusive=True)
        check_choice("algorithm", algorithm, tuple(REACH))
        if sum(each is not None for each in (identity, user, candidates)) > 1:
            raise WatermarkError("Give one identity, one user or a list of candidates, not several of these.")
        if proxy is not None and not is_proxy(proxy):
            raise WatermarkError(f"A proxy is a language model's name, folder or URL, not {type(proxy).__name__}.")
        self.fpr, self.proxy, self.tests_one = fpr, proxy, identity is not None or user is not None
        self._hints, self._identity = Hints(), None
        self._hints = self._with_defaults(Hints(prompt, temperature))
        blind = Query(-math.log2(fpr), spans=spans, algorithm=algorithm)
        fingerprints = list({each.key.id: each for each in fingerprints}.values())
        carriers = [each for each in fingerprints if each.layout.bits]
        if not carriers and (self.tests_one or candidates is not None):
            raise WatermarkError("A key of 0 bits carries no identity. Detect without an identity, user or list.")

        # Where one identity is tested, these look for any other. A blind search of a wide polynomial takes too long.
        searchable = [each for each in carriers if self.tests_one and each.layout.widths[0] <= TABULATED]
        self._for_others = [decoder_for(each, blind._replace(algorithm="auto")) for each in searchable]
        if identity is not None:
            self._identity = identity = parse_identity(identity, max(each.layout.bits for each in carriers))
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

    def __call__(self, text: Text, *, prompt: str | Chat | None = None, temperature: float | None = None) -> Detection:
        """Read one text. `prompt` and `temperature` take the place of the detector's own, for this text."""
        (found,) = self.many([text], [Hints(prompt, temperature)])
        if isinstance(found, WatermarkError):
            raise found
        return found

    def many(self, texts: Sequence[Text], hints: Sequence[Hints] | None = None) -> list[Detection | WatermarkError]:
        """Read texts together, so that a proxy gets them in one batch. One that cannot be read gets its error."""
        if isinstance(texts, str) or (hints is not None and len(hints) != len(texts)):
            raise WatermarkError("Give a list of texts, and either no hints or one for each text.")
        jobs = [_Job(text, each) for text, each in zip(texts, hints or [Hints()] * len(texts), strict=True)]
        for _ in jobs:
            jit.note_text()
        answers = self._read(jobs, self._decoders, questions=1)
        unnamed = [
            i
            for i, found in enumerate(answers)
            if self._for_others and isinstance(found, Detection) and found.identity is None and not found.too_short
        ]
        for i, blind in zip(unnamed, self._read([jobs[i] for i in unnamed], self._for_others, 2), strict=True):
            answers[i] = self._with_others(answers[i], blind)
        return [
            replace(each, tested_identity=self._identity) if isinstance(each, Detection) else each for each in answers
        ]

    def _with_defaults(self, hints: Hints) -> Hints:
        if self.proxy is None and hints != (None, None):
            raise WatermarkError(
                "A prompt or a temperature only helps a proxy. Add --proxy (proxy=...), or leave it out."
            )
        return hints.over(self._hints).checked()

    def _with_others(
        self, found: Detection | WatermarkError, blind: Detection | WatermarkError
    ) -> Detection | WatermarkError:
        """The answer for the tested identity, with whether a blind read names another."""
        if isinstance(found, WatermarkError) or isinstance(blind, WatermarkError):
            return blind
        tested = {each.fingerprint.key.id: each.query.candidates for each in self._decoders}
        named = (each for each in blind.spans if each.identity is not None)
        others = [each.p_value for each in named if each.identity not in (tested.get(each.key_id) or ())]
        return replace(found, another_identity=bool(others), another_p_value=min(others, default=None))

    def _read(self, jobs: list[_Job], decoders: list[Decoder], questions: int) -> list[Detection | WatermarkError]:
        """Cheap first: a proxy reads a text under a format 3 key only if the read without it named nobody."""
        corrections = Corrections(questions=questions, keys=len(decoders), weights=1 if self.proxy is None else 2)
        results: list[Findings | WatermarkError] = []
        waiting: list[tuple[int, Tokenized]] = []
        for i, job in enumerate(jobs):
            try:
                job.hints = self._with_defaults(job.hints)
                findings, graded = self._read_plainly(job, decoders, corrections)
            except WatermarkError as error:
                results.append(error)
                continue
            results.append(findings)
            waiting += [] if findings.settled else [(i, each) for each in graded]
        for decoder in decoders:
            if isinstance(decoder, GradedDecoder) and (own := [each for each in waiting if each[1].decoder is decoder]):
                for (i, text), scored in zip(own, self._replayed([(jobs[i], text) for i, text in own]), strict=True):
                    if isinstance(scored, WatermarkError):
                        results[i] = scored
                    elif isinstance(result := results[i], Findings) and len(scored.last):
                        result.add(text, decoder.decode(text.pairs, text.corrections, scored))
        return [each.detection() if isinstance(each, Findings) else each for each in results]

    def _read_plainly(
        self, job: _Job, decoders: list[Decoder], corrections: Corrections
    ) -> tuple[Findings, list[Tokenized]]:
        """What is found short of a replay, and the readings that a replay could add to."""
        findings, graded = Findings(self.fpr), []
        for text in tokenize(job.text, decoders, corrections):
            decoder, distinct, needed = text.decoder, int(text.pairs.fresh().sum()), _evidence_needed(text)
            replays = self.proxy is not None and isinstance(decoder, GradedDecoder)
            strong = min(_STRONG_MARK, 0.7 * decoder.most_bits) * (_PROXY_GAIN if replays else 1)
            findings.note_length(distinct, enough=distinct * strong >= needed)
            if distinct * decoder.most_bits < needed:
                continue  # even if every pair held, the threshold would be out of reach
            findings.add(text, decoder.decode(text.pairs, text.corrections))
            if replays:
                graded.append(text)
            elif self.proxy is not None:
                if not isinstance(self.proxy, Proxy):
                    raise WatermarkError("This proxy reads only under keys of format 3. Name a local causal model.")
                job.weigh = job.weigh or cache(self.proxy.weigh)
                weighted = text.weighted(job.weigh)
                if weighted.pairs.fresh().sum() * decoder.most_bits >= needed:
                    findings.add(weighted, decoder.decode(weighted.pairs, text.corrections))
        return findings, graded

    def _replayed(self, texts: list[tuple[_Job, Tokenized]]) -> list[ScoredPairs | WatermarkError]:
        """The proxy's tables for readings under one key. They are kept for another key with the same tokens."""
        assert self.proxy is not None
        fingerprint, stretches = texts[0][1].decoder.fingerprint, [text.stretch() for _, text in texts]
        names = [(fingerprint.vocabulary, fingerprint.layout.context, ids.tobytes()) for ids, _ in stretches]
        new = [i for i, (job, _) in enumerate(texts) if names[i] not in job.replays]
        asked = [stretches[i][0] for i in new], [texts[i][0].hints for i in new]
        for i, scored in zip(new, replay(self.proxy, fingerprint, *asked) if new else [], strict=True):
            texts[i][0].replays[names[i]] = scored
        found = (job.replays[name] for (job, _), name in zip(texts, names, strict=True))
        return [
            each if isinstance(each, WatermarkError) else each._replace(last=each.last + start)
            for each, (_, start) in zip(found, stretches, strict=True)
        ]


def decoder_for(fingerprint: Fingerprint, query: Query) -> Decoder:
    return (GradedDecoder if fingerprint.key.format.graded else ColorDecoder)(fingerprint, query)


def _evidence_needed(text: Tokenized) -> float:
    """The fewest bits with which any test of this text reaches the threshold."""
    query, payloads = text.decoder.query, text.decoder.fewest_payloads
    return query.threshold + replace(text.corrections, payloads=payloads, windows=whole_text_factor(query.spans)).bits
