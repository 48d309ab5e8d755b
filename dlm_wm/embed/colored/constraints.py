"""Which pairs of a canvas hold. Nothing here leaves the canvas's device."""

from dataclasses import dataclass

import torch

from dlm_wm.embed.canvas import at, neighbors
from dlm_wm.embed.colored.tables import color_tables_of, demands
from dlm_wm.embed.tokens import tables_of
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.vocabulary import DUMMY


def joined(fingerprint: Fingerprint, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
    """One number for a context and the class after it, or -1 while either is not known."""
    return torch.where((first >= 0) & (second >= 0), first * fingerprint.vocabulary.size + second, -1)


@dataclass(frozen=True)
class Constraints:
    """A canvas as the watermark sees it. Every tensor is (batch, length), with -1 for "none" or "not known yet"."""

    classes: torch.Tensor  # also DUMMY or UNDECIDED
    previous: torch.Tensor  # the neighbors' columns
    following: torch.Tensor
    color: torch.Tensor
    context: torch.Tensor  # what precedes the position,
    demand: torch.Tensor  # the color that it demands,
    fragment: torch.Tensor  # and the fragment that it speaks for

    @classmethod
    def of(cls, fingerprint: Fingerprint, canvas: torch.Tensor, values: torch.Tensor) -> "Constraints":
        """values: (batch, fragments), what each row carries."""
        classes = tables_of(fingerprint, canvas.device).classes(canvas)
        previous, following = neighbors(classes)
        context = at(classes, previous, -1).clamp_min(-1)
        if fingerprint.layout.context == 2:
            context = joined(fingerprint, at(context, previous, -1), context)
        context = context.masked_fill(classes == DUMMY, -1)
        color = color_tables_of(fingerprint, canvas.device).color[classes].masked_fill(classes < 0, -1)
        return cls(classes, previous, following, color, context, *demands(fingerprint, context, values))

    def counted(self, written: torch.Tensor) -> torch.Tensor:
        """The known pairs that lie in the output. The detector never sees the prompt."""
        return written & (self.color >= 0) & (self.demand >= 0) & at(written, self.previous, False)
