"""A strength for each fragment that follows its evidence: it rises for one that lags, and eases off for one ahead."""

import numpy as np

from dlm_wm.embed.constraints import Constraints
from dlm_wm.embed.policies import State
from dlm_wm.scheme.layout import Layout

START = 1.5
RANGE = (0.7, 6.0)
DOUBLING = 8.0  # bits by which a fragment lags when its strength has doubled
MEMORY = 64  # pairs a fragment: a strong opening does not excuse the rest of a long text


def paced_strengths(layout: Layout, pace: float, constraints: Constraints, written: np.ndarray) -> np.ndarray:
    """(batch, fragments). `written` marks the positions that belong to the output."""
    count, chance = len(layout.widths), 1 / layout.colors
    rate = hold_rate(pace, layout.colors)
    gain, loss = np.log2(rate / chance), np.log2((1 - rate) / (1 - chance))
    lag = np.zeros((len(written), count))
    for row, closed in enumerate(written & (constraints.left != State.OPEN)):
        columns = np.flatnonzero(closed)[-MEMORY * count :]
        context, successor = constraints.context[row, columns], constraints.classes[row, columns]
        fresh = columns[np.unique(context * (1 + successor.max(initial=0)) + successor, return_index=True)[1]]
        bits = np.where(constraints.left[row, fresh] == State.HOLDS, gain, loss)
        due = (rate * gain + (1 - rate) * loss) * len(columns) / count
        lag[row] = due - np.bincount(constraints.fragment[row, fresh], bits, count)
    return np.clip(START * 2 ** (lag / DOUBLING), *RANGE)


def hold_rate(pace: float, colors: int) -> float:
    """The share of pairs that must hold for each to give `pace` bits, or 95% if the colors cannot carry that much."""
    rates = np.linspace(1 / colors, 0.95, 64)
    bits = rates * np.log2(rates * colors) + (1 - rates) * np.log2((1 - rates) / (1 - 1 / colors))
    return float(np.interp(pace, bits, rates))
