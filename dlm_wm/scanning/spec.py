"""A description of a detector, from which each worker process builds its own."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from dlm_wm.detect.detector import Detector
from dlm_wm.loading.tokenizers import vocabulary_for
from dlm_wm.proxy import load_proxy
from dlm_wm.scanning.hints import HintColumns
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.key import Key


@dataclass(frozen=True, eq=False)
class DetectorSpec:
    """The keys, their tokenizers' names and the detector's options. It can be pickled, and it holds the secrets."""

    keys: list[tuple[Key, str]]
    options: dict[str, Any] = field(repr=False)
    proxy_settings: dict[str, Any] = field(default_factory=dict)  # for `load_proxy`
    columns: HintColumns = field(default_factory=HintColumns)
    # Copies compare equal by this, so that a worker can cache its detector without comparing a million candidates.
    _instance: str = field(default_factory=lambda: uuid.uuid4().hex, repr=False)

    @classmethod
    def of(cls, fingerprints: Sequence[Fingerprint], options: dict[str, Any], **more: Any) -> "DetectorSpec":
        return cls([(each.key, each.vocabulary.name) for each in fingerprints], options, **more)

    def __hash__(self) -> int:
        return hash(self._instance)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DetectorSpec) and other._instance == self._instance

    def build(self) -> Detector:
        fingerprints = [Fingerprint(key, vocabulary_for(key, tokenizer)) for key, tokenizer in self.keys]
        proxy = load_proxy(self.options.get("proxy"), fingerprints, **self.proxy_settings)
        return Detector(fingerprints, **self.options | {"proxy": proxy})

    @property
    def id(self) -> str:
        """A public name that changes when the keys or the options do. It is keyed, and so gives none of them away."""
        keys = sorted((key for key, _ in self.keys), key=lambda key: key.id)
        options = sorted((name, value) for name, value in self.options.items() if value is not None)
        return keys[0].hash(b"detector-id", ascii(([key.id for key in keys], options)).encode(), 8).hex()
