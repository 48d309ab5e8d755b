"""What a key says about every token, on one device. All identities share it, so a new one costs only its fragments."""

import numpy as np
import torch

from dlm_wm.embed.tokens import per_device, tables_of
from dlm_wm.scheme.field import Q
from dlm_wm.scheme.fingerprint import Fingerprint, Points

_LIMB = 31  # bits. Torch has no unsigned sums, so field elements are added in two halves.


class ColorTables:
    """Each class's color, and with a context of one token its polynomial's terms."""

    def __init__(self, fingerprint: Fingerprint, device: torch.device) -> None:
        stand_ins = tables_of(fingerprint, device).stand_ins
        self.color, self._any_word = torch.as_tensor(fingerprint.colors(stand_ins), device=device), stand_ins[0]
        if fingerprint.layout.context == 1:
            self._fragment, self._limbs = _on_device(fingerprint.points(stand_ins), device)

    def points(self, fingerprint: Fingerprint, contexts: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The fragment (n, m) and the limbs (n, m, terms) of contexts (n, m). A context of -1 gets any."""
        if fingerprint.layout.context == 1:
            contexts = contexts.clamp_min(0)
            return self._fragment[contexts], torch.nn.functional.embedding(contexts, self._limbs)
        # Two tokens have too many combinations for a table, so the host hashes them: one copy there, and back.
        distinct, slot = np.unique(contexts.cpu().numpy(), return_inverse=True)
        distinct[distinct < 0] = fingerprint.join(self._any_word, self._any_word)
        fragment, limbs = _on_device(fingerprint.points(distinct), contexts.device)
        index = torch.as_tensor(slot.reshape(contexts.shape), device=contexts.device)
        return fragment[index], limbs[index]


color_tables_of = per_device(ColorTables)


def _on_device(points: Points, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
    """The limbs are (n, 2 × (1 + width)): the low halves of the pad and the powers of α, then the high halves."""
    terms = np.vstack([points.pad, points.terms]).T
    limbs = np.hstack([terms & (2**_LIMB - 1), terms >> _LIMB]).astype(np.int32, order="C")
    return torch.as_tensor(points.fragment, device=device), torch.as_tensor(limbs, device=device)


def demands(
    fingerprint: Fingerprint, contexts: torch.Tensor, values: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor]:
    """The demanded color and the fragment of contexts (n, m), under values (n, fragments). -1 for a context of -1.

    It is `Points.demands` in integers that every device has, and so agrees with the detector exactly.
    """
    fragment, limbs = color_tables_of(fingerprint, contexts.device).points(fingerprint, contexts)
    limbs = limbs.unflatten(-1, (2, -1))
    bits = ((values[..., None] * 2 + 1) >> torch.arange(limbs.shape[-1], device=values.device) & 1).int()  # pad first
    chosen = bits.gather(1, fragment[..., None].expand(-1, -1, limbs.shape[-1]))
    low, high = (limbs * chosen[:, :, None]).sum(-1).unbind(-1)
    total = (low + (high >> 30) + ((high & (2**30 - 1)) << _LIMB)) % Q  # 2**61 is 1 modulo q
    return (total % fingerprint.layout.colors).masked_fill(contexts < 0, -1), fragment.masked_fill(contexts < 0, -1)
