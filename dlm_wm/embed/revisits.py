"""The revisit policy's memory. Arrays are (batch, length), as the canvas is.

A token is mostly chosen before its right neighbor. Once both neighbors stand, another of its candidates may make more
pairs hold. It is then masked, and drawn again in the next step beside whatever the scheduler commits.
"""

from collections.abc import Callable

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from dlm_wm.embed.logits import CANDIDATES, best, depth_of

_SETTLED = 3  # tokens that must stand on each side. Nearer the frontier, a new mask would blur what is written there.


class Revisits:
    """Each position's candidates, and the masks that the policy has put back."""

    def __init__(self, rows: int, floor: float, mask_id: int) -> None:
        self._depth, self._mask_id = depth_of(floor), mask_id
        self.due = np.zeros((rows, 0), bool)  # masked by this policy
        self._drawn = np.zeros((rows, 0), int)  # what goes back there
        self._candidates = np.zeros((rows, 0, CANDIDATES), int)
        self._between = np.zeros((rows, 0, 2), int)  # the neighbors that each token was chosen between

    def grow(self, by: int) -> None:
        self.due, self._drawn, self._candidates, self._between = (
            np.pad(state, [(0, 0), (0, by), *[(0, 0)] * (state.ndim - 2)])
            for state in (self.due, self._drawn, self._candidates, self._between)
        )

    def note_candidates(self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, index: torch.Tensor) -> None:
        """From the unbiased logits of the positions in `where`. The best token stands in for those below the floor."""
        scores, tokens = best(logits, index, CANDIDATES)
        usable = (scores >= scores[:, :1] - self._depth) & (scores > -torch.inf)
        tokens = torch.where(usable, tokens, tokens[:, :1])[:, torch.arange(CANDIDATES) % tokens.shape[1]]
        masks = where & (canvas == self._mask_id)
        self._candidates[np.nonzero(masks)] = tokens.cpu().numpy()[masks[where]]
        self._between[np.nonzero(masks)] = _neighbors(canvas)[masks]

    def note_drawn(self, where: np.ndarray, tokens: np.ndarray) -> None:
        self._drawn[np.nonzero(where)] = tokens

    def refilled(self, proposed: np.ndarray) -> np.ndarray:
        due, drawn = (state[:, : proposed.shape[1]] for state in (self.due, self._drawn))
        return np.where(due & (proposed == self._mask_id), drawn, proposed)

    def choose(
        self, canvas: np.ndarray, movable: np.ndarray, holding: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """The tokens to mask now. `holding(where, tokens)` counts the pairs that would hold with each token."""
        length, masks = canvas.shape[1], np.pad(canvas == self._mask_id, ((0, 0), (_SETTLED, _SETTLED)))
        wanted = movable & ~sliding_window_view(masks, 2 * _SETTLED + 1, axis=1).any(axis=2)
        wanted &= (_neighbors(canvas) != self._between[:, :length]).any(axis=2)
        if wanted.any():
            held = holding(wanted, np.column_stack([canvas[wanted], self._candidates[:, :length][wanted]]))
            wanted[wanted] = held.max(axis=1) > held[:, 0]
        # Each is drawn between two tokens, so of neighbors only every other one goes now.
        wanted &= place_in_run(wanted) % 2 == 1
        self.due[:, :length] = wanted | (self.due[:, :length] & (canvas == self._mask_id))
        self._drawn[:, :length][wanted] = self._mask_id
        return wanted


def place_in_run(flags: np.ndarray) -> np.ndarray:
    """1 for the first of each run of flags, 2 for the second, and so on."""
    counted = flags.cumsum(axis=1)
    return counted - np.maximum.accumulate(np.where(flags, 0, counted), axis=1)


def _neighbors(canvas: np.ndarray) -> np.ndarray:
    edged = np.pad(canvas, ((0, 0), (1, 1)), "edge")
    return np.stack([edged[:, :-2], edged[:, 2:]], axis=2)
