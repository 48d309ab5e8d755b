"""δ for each fragment, following its evidence: it rises for one that lags, and eases off for one that is ahead."""

import math
from functools import lru_cache

import numpy as np
import torch

from dlm_wm.embed.colored.constraints import Constraints
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.logits import depth_of
from dlm_wm.scheme.layout import Layout

# Bits of lag that add a nat to δ. It is about the spread of a text's evidence by chance, so luck moves δ little.
BITS_A_NAT = 15.0
HEAD_START = 10.0  # bits to be ahead by, for a text that ends early or is cut
EVENNESS = 2.0  # times as much for trailing the other fragments: naming an identity waits for the weak ones
MEMORY = 64  # pairs a fragment, which are enough to read it: a strong opening does not excuse the rest of a long text
# Under argmax, δ is the most regret that one pair can cost. It stays below this share of the floor's depth unless the
# text has too little evidence so far.
THRIFT = 0.62
AMPLE = 0.8  # bits a token, at which 128 tokens name 32 bits. The default aims no higher.
AMPLE_SAMPLED = 1.05  # the same at temperature 1, where evidence is cheaper: it still names them after edits
# Times δ, for a context's first pair that holds and for its later ones. A rival identity that agrees on "the" gets
# every pair after "the", so only a new context tells the two apart.
FIRST, AGAIN = 1.15, 0.72
HOPELESS = 3.0  # bits a token. A text that would need more is not spoiled in the attempt.
DEEPEST = 8.0  # nats that stand in for the depth of a floor of 0
SAMPLING = 8.0  # more nats for each degree of temperature: a draw must outweigh all other tokens, not just the best


def deltas(
    layout: Layout,
    config: EmbedConfig,
    state: Constraints,
    counted: torch.Tensor,
    fresh: torch.Tensor,
    temperature: torch.Tensor,
) -> torch.Tensor:
    """(batch, fragments), in logits. `counted` marks the output's pairs, and `fresh` those that repeat none."""
    count, temperature = len(layout.widths), temperature[:, None]
    if config.strength is not None:
        fixed = math.log1p(config.strength * (layout.colors - 1))
        return (fixed * torch.where(temperature > 0, temperature, 1.0)).expand(-1, count)

    needed = _needed(layout, config)
    greedy, sampled = (_worth(config.pace or max(pace, needed), layout.colors) for pace in (AMPLE, AMPLE_SAMPLED))
    due, gain, loss = (low + (high - low) * temperature.clamp_max(1) for low, high in zip(greedy, sampled, strict=True))
    recent = counted & (counted.flip(1).cumsum(1).flip(1) <= MEMORY * count)
    bits = torch.where(state.color == state.demand, gain, loss) * (fresh & recent)
    earned = sums_by(bits, state.fragment, count)
    # A fragment answers for the whole text's lag, and for its own behind the others.
    standing = earned.sum(1, keepdim=True) + EVENNESS * (earned - earned.mean(1, keepdim=True))
    pairs = recent.sum(1, keepdim=True)

    # On pace, δ is the log-odds by which pairs must hold more often than by chance.
    delta = (gain - loss) * math.log(2) + (due * pairs + HEAD_START - standing) / BITS_A_NAT
    depth = min(depth_of(config.floor), DEEPEST)
    urgent = ((needed * pairs + HEAD_START - standing) / BITS_A_NAT).clamp_min(0)
    most = (THRIFT * depth + urgent).clamp_max(2 * depth) + SAMPLING * temperature
    return torch.minimum(delta.clamp_min(0), most) * temperature.clamp_min(1)


def sums_by(values: torch.Tensor, groups: torch.Tensor, count: int) -> torch.Tensor:
    """(n, count): values (n, m) summed by group, leaving out group -1. On a GPU, scatter_add_ sums in any order."""
    return (values[..., None] * (groups[..., None] == torch.arange(count, device=groups.device))).sum(1)


def worth_of(layout: Layout, config: EmbedConfig, again: torch.Tensor) -> torch.Tensor:
    """A factor for δ, given whether a pair's context already has one that holds.

    A key with no identity gains nothing from new contexts.
    """
    return torch.where(again, AGAIN, FIRST) ** int(layout.bits > 0 and config.strength is None)


def bits_to_read(layout: Layout) -> float:
    """The evidence at which a blind read usually succeeds: the p-value's bits, and enough for the weakest fragment."""
    return 22 + 1.75 * layout.payload


def _needed(layout: Layout, config: EmbedConfig) -> float:
    """Bits a token that are worth any token above the floor."""
    if config.pace is not None:
        return config.pace
    # Few colors are for a model with little choice, whose identities take a long answer.
    usual = min(AMPLE, bits_to_read(layout) / (300 if layout.colors <= 8 and layout.bits else 128))
    in_time = bits_to_read(layout) / (config.horizon or math.inf)
    return in_time if usual < in_time <= HOPELESS else usual


@lru_cache(maxsize=64)
def _worth(pace: float, colors: int) -> tuple[float, float, float]:
    """In bits: the average pair at this pace, one that holds, and one that fails. At most 95% are asked to hold."""
    chance = 1 / colors
    rates = np.linspace(chance, 0.95, 256)[1:]
    gains, losses = np.log2(rates / chance), np.log2((1 - rates) / (1 - chance))
    averages = rates * gains + (1 - rates) * losses
    due, gain, loss = (float(np.interp(pace, averages, each)) for each in (averages, gains, losses))
    return due, gain, loss
