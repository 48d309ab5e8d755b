"""What every integration is given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from dlm_wm import readback
from dlm_wm.detect.graded.power import chance_named
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.denoising import DenoisingState, Ranking
from dlm_wm.embed.graded import pacing
from dlm_wm.embed.protection import answer_start, hidden_tokens
from dlm_wm.errors import check_choice
from dlm_wm.integrations.outputs import Answer
from dlm_wm.loading.profiles import Profile
from dlm_wm.readback import Readable
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import spread
from dlm_wm.scheme.key import Key
from dlm_wm.scheme.vocabulary import Vocabulary

_LIKELY = 0.8  # the chance that a reader with the model names a text, from which we say that it can be read so


@dataclass(frozen=True)
class EmbedRequest:
    """Under which key to mark, for whom, and how hard. With `strict`, unmarked output raises instead of warning."""

    fingerprint: Fingerprint
    identities: list[int]
    config: EmbedConfig
    strict: bool = False
    read_with: Readable = "key"  # "model": a text is verified if a reader with the model can name it

    def __post_init__(self) -> None:
        check_choice("strict", self.strict, (False, True))
        check_choice("read_with", self.read_with, ("key", "model"))

    def __reduce__(self) -> tuple[Any, ...]:
        fingerprint = self.fingerprint  # is rebuilt, not pickled: its tables may be on a GPU
        return _rebuilt, (
            fingerprint.key,
            fingerprint.vocabulary,
            self.identities,
            self.config,
            self.strict,
            self.read_with,
        )

    def new_state(
        self,
        mask_id: int,
        rows: int,
        ranking: Ranking = "unseen",
        seeds: Sequence[int] | None = None,
        identities: list[int] | None = None,
    ) -> DenoisingState:
        return DenoisingState(
            self.fingerprint, identities or self.identities, self.config, mask_id, rows, ranking, seeds
        )

    def read_back(self, answers: Sequence[Answer], identities: list[int] | None = None) -> list[Readable]:
        """Who can read each row's identity from the text that the user is shown."""
        each = zip(answers, spread(identities or self.identities, len(answers)), strict=True)
        return [self._readable(answer, identity) for answer, identity in each]

    def report(self, readable: Sequence[Readable], output: Any = None, texts: str = "texts") -> None:
        """Warn or raise if a text is not verified. `output` is what the call returns."""
        if self.strict or not self.config.off:  # strength 0 has warned already
            readback.report(readable, self.read_with, self.strict, output, texts)

    def warn_or_raise(self, message: str, output: Any = None) -> None:
        if self.strict or not self.config.off:
            readback.warn_or_raise(message, self.strict, output)

    def for_model(self, profile: Profile) -> "EmbedRequest":
        """With the profile's thinking markers, unless the caller gave others."""
        return replace(self, config=with_thinking(self.config, profile))

    def for_length(self, length: object) -> "EmbedRequest":
        """With the loop's own limit on the length as the horizon, unless the caller gave one. Older keys take none."""
        known = isinstance(length, int) and length > 0 and self.fingerprint.key.format.graded
        if not known or self.config.horizon or self.config.off:
            return self
        return replace(self, config=replace(self.config, horizon=cast(int, length)))

    def for_likely_length(self, length: int) -> "EmbedRequest":
        """As `for_length`, for a guess from a first canvas. The text may go on, so a guess never turns the mark off."""
        too_short = not pacing.schedule(self.fingerprint.layout, None, max(length, 1), 0.0)[0]
        return self if too_short else self.for_length(length)

    def _readable(self, answer: Answer, identity: int) -> Readable:
        """The tokens are decoded first, since a reader gets text, which may encode to other tokens."""
        fingerprint, prompt = self.fingerprint, answer.prompt[answer.prompt >= 0]
        start = answer_start(fingerprint.vocabulary, prompt)  # the user is shown a continued answer whole
        tokens = np.concatenate([prompt[start:], np.array(answer.tokens, np.int64)])
        hidden = hidden_tokens(fingerprint.vocabulary, prompt[:start], tokens, self.config.thinking)
        if readback.reads_back(fingerprint, fingerprint.vocabulary.decode(tokens[~hidden].tolist()), identity):
            return "key"
        if answer.model_evidence is None:
            return "no"
        return "model" if chance_named(fingerprint.layout, answer.model_evidence) >= _LIKELY else "no"


def with_thinking(config: EmbedConfig, profile: Profile) -> EmbedConfig:
    if config.thinking or not profile.thinking:
        return config
    return replace(config, thinking=(profile.thinking[0], profile.thinking[1]))


def _rebuilt(key: Key, vocabulary: Vocabulary, *rest: Any) -> EmbedRequest:
    return EmbedRequest(Fingerprint(key, vocabulary), *rest)
