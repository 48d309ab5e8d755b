"""The steps of one block, with a budget for those that a policy adds."""

import numpy as np


class Schedule:
    """Counts the steps that a block has left, and spreads its masks over them."""

    def __init__(self, steps: int, tokens_per_step: int, extra_steps: int) -> None:
        self.steps_left = steps + extra_steps
        self._tokens_per_step = tokens_per_step

    @property
    def final(self) -> bool:
        """Whether this step must fill every mask and accept what comes."""
        return self.steps_left <= 1

    def choose(
        self, confidence: np.ndarray, masked: np.ndarray, eligible: np.ndarray, offered: np.ndarray | None = None
    ) -> np.ndarray:
        """The most confident masks of each row: the usual number, or as many more as it takes to end in time.

        All arrays are (batch, length). `offered` is what the loop's own scheduler chose: those go first, and never
        fewer are chosen.
        """
        counts = np.maximum(-(-masked.sum(axis=1) // max(self.steps_left, 1)), self._tokens_per_step)
        if offered is not None:
            confidence, counts = confidence + offered, np.maximum(counts, offered.sum(axis=1))
        return most_confident(confidence, masked if self.final else masked & eligible, counts)

    def advance(self) -> None:
        self.steps_left -= 1


def most_confident(confidence: np.ndarray, allowed: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The `counts` (batch,) most confident of each row's allowed positions, as booleans (batch, length)."""
    order = np.argsort(np.where(allowed, -confidence, np.inf), axis=1, kind="stable")
    return allowed & (np.argsort(order, axis=1) < counts[:, None])


def extra_steps(budget: float, steps_before: int, steps: int) -> int:
    """A block's share of the budget. Counting from the start of the text keeps fractions from being lost."""
    return int(budget * (steps_before + steps)) - int(budget * steps_before)
