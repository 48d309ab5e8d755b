"""A strength for each fragment that follows its evidence: it rises for one that lags, and eases off for one ahead."""

import numpy as np

from dlm_wm.embed.constraints import Constraints
from dlm_wm.embed.marking import READABLE
from dlm_wm.embed.policies import State
from dlm_wm.scheme.layout import Layout

ON_PACE = 1.5  # the strength, for each bit a token of pace, of a text that is neither ahead nor behind
ONE_SIDED = 1.6  # times as strong with no right neighbor and no choice of position to help
STRONGEST = 5.0
HEAD_START = 10.0  # bits to be ahead by, for a text that ends early or is cut
DOUBLING = 20.0  # bits by which the text lags, or a fragment trails the others, when its strength has doubled
COLD = 0.7  # below this temperature a distribution leaves the coupling nothing to move, so it couples at 1
LOOP = 16  # a text is in a loop if over half of this many latest pairs are repeats
MEMORY = 64  # pairs a fragment: a strong opening does not excuse the rest of a long text


def paced_strengths(
    layout: Layout, pace: float, constraints: Constraints, written: np.ndarray, cold: bool
) -> np.ndarray:
    """(batch, fragments). `written` marks the positions that belong to the output."""
    count, chance = len(layout.widths), 1 / layout.colors
    rate = hold_rate(pace, layout.colors)
    gain, loss = np.log2(rate / chance), np.log2((1 - rate) / (1 - chance))
    lag = np.zeros((len(written), count))
    for row, closed in enumerate(written & (constraints.left != State.OPEN)):
        columns = np.flatnonzero(closed)[-MEMORY * count :]
        fresh = _first_uses(constraints, row, columns)
        bits = np.where(constraints.left[row, fresh] == State.HOLDS, gain, loss)
        due = (rate * gain + (1 - rate) * loss) * len(columns) / count
        lag[row] = due - np.bincount(constraints.fragment[row, fresh], bits, count)
    lag += lag.sum(axis=1, keepdims=True) - lag.mean(axis=1, keepdims=True)
    # Cold sampling magnifies a bias, so there the strength must be able to fall much further.
    weakest, strongest = min(1, pace) / (10 if cold else 1), STRONGEST * max(1, pace)
    return np.clip(ON_PACE * pace * 2 ** np.minimum((lag + HEAD_START) / DOUBLING, 16), weakest, strongest)


def loop_penalties(layout: Layout, constraints: Constraints, written: np.ndarray) -> np.ndarray:
    """(batch,): nats to take from a token that would repeat a pair.

    Greedy and beam search fall into loops, which add no evidence. Until the identity is in, they are pushed out.
    """
    penalties = np.zeros(len(written))
    for row, closed in enumerate(written & (constraints.left != State.OPEN)):
        columns = np.flatnonzero(closed)
        fresh = _first_uses(constraints, row, columns)
        holding = (constraints.left[row, fresh] == State.HOLDS).sum()
        if holding * np.log2(layout.colors) / 2 < layout.bits + READABLE:  # the pairs that fail take back about half
            repeats = np.isin(columns[-LOOP:], fresh, invert=True).sum()
            penalties[row] = max(0, repeats - LOOP / 2)
    return penalties


def _first_uses(constraints: Constraints, row: int, columns: np.ndarray) -> np.ndarray:
    context, successor = constraints.context[row, columns], constraints.classes[row, columns]
    return columns[np.unique(context * (1 + successor.max(initial=0)) + successor, return_index=True)[1]]


def hold_rate(pace: float, colors: int) -> float:
    """The share of pairs that must hold for each to give `pace` bits, or 95% if the colors cannot carry that much."""
    rates = np.linspace(1 / colors, 0.95, 64)
    bits = rates * np.log2(rates * colors) + (1 - rates) * np.log2((1 - rates) / (1 - 1 / colors))
    return float(np.interp(pace, bits, rates))
