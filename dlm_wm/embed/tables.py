"""What a key says about every token, on one device. All identities share it, so a new one costs only its fragments."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING, UNDECIDED
from dlm_wm.embed.traits import Traits
from dlm_wm.errors import WatermarkError, check_integer
from dlm_wm.scheme.field import Q
from dlm_wm.scheme.fingerprint import Fingerprint, Points
from dlm_wm.scheme.identity import salt_of, to_fragments
from dlm_wm.scheme.vocabulary import DUMMY

__all__ = ["PADDING", "UNDECIDED"]

_LIMB = 31  # bits. Torch has no unsigned sums, so field elements are added in two halves.


class Tables:
    """Each table has a row for every token, and a last one for all ids that the tokenizer lacks."""

    def __init__(self, fingerprint: Fingerprint, device: torch.device) -> None:
        self.layout, self.size = fingerprint.layout, fingerprint.vocabulary.size
        classes = fingerprint.classes(np.arange(self.size + 1))
        real = np.flatnonzero(classes != DUMMY)
        self._name, self._last_word = fingerprint.vocabulary.name, int(real[-1])
        # A dummy token's row copies a word's. It is never used.
        stand_ins = np.where(classes == DUMMY, classes[real[0]], classes)
        self._classes = torch.as_tensor(classes, device=device)
        self.color = torch.as_tensor(fingerprint.colors(stand_ins), device=device)
        self.traits = Traits.of(fingerprint.vocabulary, device)
        if self.layout.context == 1:
            self._fragment, self._limbs = _on_device(fingerprint.points(stand_ins), device)

    def rows(self, ids: torch.Tensor) -> torch.Tensor:
        return torch.where((ids >= 0) & (ids < self.size), ids, self.size)

    def classes(self, ids: torch.Tensor) -> torch.Tensor:
        """Also DUMMY and UNDECIDED."""
        return torch.where(ids == UNDECIDED, UNDECIDED, self._classes[self.rows(ids)])

    def check_width(self, width: int) -> None:
        if width <= self._last_word:
            raise WatermarkError(
                f"The logits cover {width} tokens, but the key's tokenizer ({self._name}) has {self.size}: they do "
                "not match. Make a key for this model."
            )

    def points(self, fingerprint: Fingerprint, contexts: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The fragment and the limbs of each context. One of -1 gets any."""
        if self.layout.context == 1:
            contexts = contexts.clamp_min(0)
            return self._fragment[contexts], torch.nn.functional.embedding(contexts, self._limbs)
        # Two tokens have too many combinations for a table, so the host hashes them: one copy there, and back.
        distinct, slot = np.unique(contexts.cpu().numpy(), return_inverse=True)
        distinct[distinct < 0] = fingerprint.join(*fingerprint.classes(np.array([[self._last_word]] * 2)))
        fragment, limbs = _on_device(fingerprint.points(distinct), contexts.device)
        index = torch.as_tensor(slot.reshape(contexts.shape), device=contexts.device)
        return fragment[index], limbs[index]


def _on_device(points: Points, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    """The limbs are (n, 2 × (1 + width)): the low halves of the pad and the powers of α, then the high halves."""
    terms = np.vstack([points.pad, points.terms]).T
    limbs = np.hstack([terms & (2**_LIMB - 1), terms >> _LIMB]).astype(np.int32, order="C")
    return torch.as_tensor(points.fragment, device=device), torch.as_tensor(limbs, device=device)


_tables: WeakKeyDictionary[Fingerprint, dict[torch.device, Tables]] = WeakKeyDictionary()


def tables_of(fingerprint: Fingerprint, device: torch.device) -> Tables:
    known = _tables.setdefault(fingerprint, {})
    if device not in known:
        with torch.inference_mode(False):  # they outlive the call that first needs them
            known[device] = Tables(fingerprint, device)
    return known[device]


def demands(
    fingerprint: Fingerprint, contexts: torch.Tensor, values: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The demanded color and the fragment of contexts (n, m), under values (n, fragments). -1 for a context of -1.

    It is `Points.demands` in integers that every device has, and so agrees with the detector exactly.
    """
    fragment, limbs = tables_of(fingerprint, contexts.device).points(fingerprint, contexts)
    limbs = limbs.unflatten(-1, (2, -1))
    bits = ((values[..., None] * 2 + 1) >> torch.arange(limbs.shape[-1], device=values.device) & 1).int()  # pad first
    chosen = bits.gather(1, fragment[..., None].expand(-1, -1, limbs.shape[-1]))
    low, high = (limbs * chosen[:, :, None]).sum(-1).unbind(-1)
    total = (low + (high >> 30) + ((high & (2**30 - 1)) << _LIMB)) % Q  # 2**61 is 1 modulo q
    return (total % fingerprint.layout.colors).masked_fill(contexts < 0, -1), fragment.masked_fill(contexts < 0, -1)


def values_for(
    fingerprint: Fingerprint, identity: int, prompt: Sequence[int] | np.ndarray, salt: int | None = None
) -> np.ndarray:
    """(fragments,) int64: what one text carries. Padding and other dummy tokens have no say in the prompt's salt."""
    if salt is None:
        ids = np.asarray(prompt, np.int64)
        salt = salt_of(fingerprint.key, identity, ids[fingerprint.classes(ids) != DUMMY])
    check_integer("salt", salt, 0, (1 << fingerprint.layout.salt_bits) - 1)
    return to_fragments(fingerprint.key, [identity], [int(salt)])[0].astype(np.int64)
