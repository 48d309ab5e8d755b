"""δ for each fragment, following its evidence: it rises for one that lags, and eases off for one that is ahead."""

import math
from functools import lru_cache

import numpy as np
import torch

from dlm_wm.embed.constraints import Constraints
from dlm_wm.embed.logits import depth_of
from dlm_wm.embed.marking import Marking
from dlm_wm.scheme.layout import Layout

# Bits of lag that add a nat to δ. It is about the spread of a text's evidence by chance, so luck moves δ little.
BITS_A_NAT = 15.0
HEAD_START = 10.0  # bits to be ahead by, for a text that ends early or is cut
EVENNESS = 2.0  # times as much for trailing the other fragments: naming an identity waits for the weak ones
MEMORY = 64  # pairs a fragment, which are enough to read it: a strong opening does not excuse the rest of a long text
# Under argmax, δ is the most regret that one pair can cost, and the pairs near the floor are the dearest. They are
# bought only for a text that is falling short of SCANT bits a pair, at which 300 tokens would not name an identity.
THRIFT = 0.75  # of the floor's depth
SCANT = 0.35
DEEPEST = 8.0  # nats that stand in for the depth of a floor of 0
SAMPLING = 8.0  # more nats for each degree of temperature: a draw must outweigh all other tokens, not just the best


def deltas(
    layout: Layout,
    marking: Marking,
    state: Constraints,
    counted: torch.Tensor,
    fresh: torch.Tensor,
    temperature: torch.Tensor,
) -> torch.Tensor:
    """(batch, fragments), in logits. `counted` marks the output's pairs, and `fresh` those that repeat none."""
    count, temperature = len(layout.widths), temperature[:, None]
    if marking.strength is not None:
        fixed = math.log1p(marking.strength * (layout.colors - 1))
        return (fixed * torch.where(temperature > 0, temperature, 1.0)).expand(-1, count)

    due, gain, loss = _worth(marking.pace, layout.colors)
    recent = counted & (counted.flip(1).cumsum(1).flip(1) <= MEMORY * count)
    bits = torch.where(state.color == state.demand, gain, loss) * (fresh & recent)
    earned = bits.new_zeros(len(bits), count).scatter_add_(1, state.fragment.clamp_min(0), bits)
    # A fragment answers for the whole text's lag, and for its own behind the others.
    standing = earned.sum(1, keepdim=True) + EVENNESS * (earned - earned.mean(1, keepdim=True))
    pairs = recent.sum(1, keepdim=True)

    # On pace, δ is the log-odds by which pairs must hold more often than by chance.
    delta = (gain - loss) * math.log(2) + (due * pairs + HEAD_START - standing) / BITS_A_NAT
    depth = min(depth_of(marking.floor), DEEPEST)
    urgent = ((SCANT * pairs + HEAD_START - standing) / BITS_A_NAT).clamp_min(0)
    most = (THRIFT * depth * max(1.0, marking.pace) + urgent).clamp_max(2 * depth) + SAMPLING * temperature
    return torch.minimum(delta.clamp_min(0), most) * temperature.clamp_min(1)


@lru_cache(maxsize=64)
def _worth(pace: float, colors: int) -> tuple[float, float, float]:
    """In bits: the average pair at this pace, one that holds, and one that fails. At most 95% are asked to hold."""
    chance = 1 / colors
    rates = np.linspace(chance, 0.95, 256)[1:]
    gains, losses = np.log2(rates / chance), np.log2((1 - rates) / (1 - chance))
    averages = rates * gains + (1 - rates) * losses
    due, gain, loss = (float(np.interp(pace, averages, each)) for each in (averages, gains, losses))
    return due, gain, loss
