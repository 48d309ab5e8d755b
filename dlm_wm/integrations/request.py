"""What every integration is given."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dlm_wm import readback
from dlm_wm.detect.detector import Text
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.denoising import DenoisingState
from dlm_wm.errors import check_choice
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import spread
from dlm_wm.scheme.key import Key
from dlm_wm.scheme.vocabulary import Vocabulary


@dataclass(frozen=True)
class EmbedRequest:
    """Under which key to mark, for whom, and how hard. With `strict`, unmarked output raises instead of warning."""

    fingerprint: Fingerprint
    identities: list[int]
    config: EmbedConfig
    strict: bool = False

    def __post_init__(self) -> None:
        check_choice("strict", self.strict, (False, True))

    def __reduce__(self) -> tuple[Any, ...]:
        fingerprint = self.fingerprint  # is rebuilt, not pickled: its tables may be on a GPU
        return _rebuilt, (fingerprint.key, fingerprint.vocabulary, self.identities, self.config, self.strict)

    def new_state(self, mask_id: int, rows: int, identities: list[int] | None = None) -> DenoisingState:
        return DenoisingState(self.fingerprint, identities or self.identities, self.config, mask_id, rows)

    def verify(self, texts: Sequence[Text], identities: list[int] | None = None) -> list[bool]:
        """Token ids are decoded first, since a reader gets text, which may encode to other tokens."""
        decode = self.fingerprint.vocabulary.decode
        each = zip(texts, spread(identities or self.identities, len(texts)), strict=True)
        return [
            readback.reads_back(self.fingerprint, text if isinstance(text, str) else decode(list(text)), identity)
            for text, identity in each
        ]

    def check(self, texts: Sequence[Text], identities: list[int] | None = None, output: Any = None) -> list[bool]:
        """As `verify`, but warn or raise if a text does not carry its identity."""
        verified = self.verify(texts, identities)
        if not all(verified):
            self.warn_or_raise(readback.unreadable(verified), output, verified)
        return verified

    def warn_or_raise(self, message: str, output: Any = None, verified: Sequence[bool] = ()) -> None:
        if self.strict or not self.config.off:  # strength 0 has warned already
            readback.warn_or_raise(message, self.strict, output, verified)


def _rebuilt(key: Key, vocabulary: Vocabulary, *rest: Any) -> EmbedRequest:
    return EmbedRequest(Fingerprint(key, vocabulary), *rest)
