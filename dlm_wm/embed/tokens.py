"""A vocabulary's token classes on a device, and the cache that every such table is kept in."""

from collections.abc import Callable
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING, UNDECIDED
from dlm_wm.errors import WatermarkError
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.vocabulary import DUMMY

T = TypeVar("T")


def per_device(build: Callable[[Fingerprint, torch.device], T]) -> Callable[[Fingerprint, torch.device], T]:
    """`build`, called once for each key and device. What it builds must not hold on to the fingerprint."""
    built: WeakKeyDictionary[Fingerprint, dict[torch.device, T]] = WeakKeyDictionary()

    def get(fingerprint: Fingerprint, device: torch.device) -> T:
        known = built.setdefault(fingerprint, {})
        if device not in known:
            with torch.inference_mode(False):  # tables outlive the call that first needs them
                known[device] = build(fingerprint, device)
        return known[device]

    return get


def to_device(array: np.ndarray, device: torch.device) -> torch.Tensor:
    """Without making the host wait for the device."""
    return torch.from_numpy(np.ascontiguousarray(array)).to(device, non_blocking=True)


def with_sentinels(table: np.ndarray) -> np.ndarray:
    """Two more rows, of zeros, so that UNDECIDED and DUMMY are indices too."""
    return np.concatenate([table, np.zeros_like(table[:2])])


class TokenTables:
    """Token ids to classes.

    Attributes:
        stand_ins: (vocabulary,), on the host: each token's class, or some word's for a dummy token.
    """

    def __init__(self, fingerprint: Fingerprint, device: torch.device) -> None:
        self.size, self._name = fingerprint.vocabulary.size, fingerprint.vocabulary.name
        classes = with_sentinels(fingerprint.classes(np.arange(self.size + 1)))
        classes[[UNDECIDED, PADDING]] = UNDECIDED, DUMMY
        words = np.flatnonzero(classes >= 0)
        self._last_word, self._classes = int(words[-1]), torch.as_tensor(classes, device=device)
        self.stand_ins = np.where(classes >= 0, classes, classes[words[0]])[: self.size]

    def classes(self, ids: torch.Tensor) -> torch.Tensor:
        """Of the same shape, with DUMMY and UNDECIDED. An id that the tokenizer lacks is a dummy token."""
        return self._classes[ids.clamp(UNDECIDED, self.size)]

    def check_width(self, width: int) -> None:
        if width <= self._last_word:
            raise WatermarkError(
                f"The logits cover {width} tokens, but the key's tokenizer ({self._name}) has {self.size}: they do "
                "not match. Make a key for this model."
            )


tables_of = per_device(TokenTables)
