"""The coupling: move probability to a demanded color, without changing the average over demands."""

from dataclasses import dataclass

import torch

_TINY = 1e-30
_SWEEPS = 3  # a mask's influence on the masks to its right has faded by then


def couple(mass: torch.Tensor, wanted: torch.Tensor, strength: torch.Tensor) -> torch.Tensor:
    """(n, K): the factor by which each color's probability changes.

    mass: (n, K), the colors' probabilities, at any scale. wanted: (n, K), the chance that each is the demanded one;
    what is missing from 1 is the chance that nothing is demanded. strength: (n, 1).
    """
    colors = mass.shape[-1]
    mass = mass / mass.sum(-1, keepdim=True).clamp_min(_TINY)
    wanted = wanted * strength.clamp_max(1)  # below 1, the coupling applies only part of the time
    granted = (strength.clamp_min(1) * colors * mass).clamp_max(1)
    excess = (mass - 1 / colors).clamp_min(0)
    share = excess / excess.sum(-1, keepdim=True).clamp_min(_TINY)
    coupled = wanted * granted + share * (wanted * (1 - granted)).sum(-1, keepdim=True)
    return coupled / mass.clamp_min(_TINY) + (1 - wanted.sum(-1, keepdim=True)).clamp_min(0)


@dataclass(frozen=True)
class Side:
    """One side of n masked positions."""

    known: torch.Tensor  # (n, K): one-hot where the neighbor is a known token, else zero
    neighbor: torch.Tensor  # (n,): which of the n positions the neighbor is, or -1
    strength: torch.Tensor  # (n, 1)

    def wanted(self, distributions: torch.Tensor) -> torch.Tensor:
        return torch.where(self.neighbor[:, None] >= 0, distributions[self.neighbor], self.known)


def couple_chain(tables: torch.Tensor, left: Side, right: Side) -> torch.Tensor:
    """(n, K, K): the factor for each (color, demand) cell of n masked positions, given their probabilities."""
    by_color = tables.sum(2)
    coupled = tables
    for _ in range(_SWEEPS):
        color_factor = couple(by_color, left.wanted(coupled.sum(1)), left.strength)[:, :, None]
        demand_factor = couple((tables * color_factor).sum(1), right.wanted(by_color), right.strength)[:, None, :]
        coupled = tables * color_factor * demand_factor
    return color_factor * demand_factor
