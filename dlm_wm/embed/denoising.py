"""The watermark's side of one batch being denoised. Canvases here are NumPy arrays of shape (batch, length)."""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from dlm_wm.embed import policies
from dlm_wm.embed.bias import Embedder
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.constraints import Constraints
from dlm_wm.embed.logits import above_floor, draw
from dlm_wm.embed.policies import State
from dlm_wm.embed.revisits import Revisits, place_in_run
from dlm_wm.embed.tables import UNDECIDED, values_for
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import spread

NO_MASK = UNDECIDED  # the mask id of loops that have no mask token
# For a greedy loop whose threshold is not known. A low one changes no choice of token, and covers all above it.
_GREEDY_THRESHOLD = 0.6


class Sides(NamedTuple):
    """The State of each position's two pairs, and its neighbors' columns."""

    left: np.ndarray
    right: np.ndarray
    previous: np.ndarray
    following: np.ndarray

    @property
    def holding(self) -> np.ndarray:
        return (self.left == State.HOLDS).astype(int) + (self.right == State.HOLDS)


class _Positions(NamedTuple):
    canvas: torch.Tensor
    written: torch.Tensor
    values: torch.Tensor
    rows: torch.Tensor
    columns: torch.Tensor


@dataclass(frozen=True)
class Step:
    """The canvas after a step, the State of every position's two sides, and what the policy did. (batch, length)."""

    canvas: np.ndarray
    left: np.ndarray
    right: np.ndarray
    committed: np.ndarray
    refused: np.ndarray
    revoked: np.ndarray


class DenoisingState:
    def __init__(self, fingerprint: Fingerprint, identities: list[int], marking: EmbedConfig, mask_id: int, rows: int):
        self.fingerprint, self.marking, self.mask_id = fingerprint, marking, mask_id
        self.identities, self.threshold = spread(identities, rows), marking.threshold
        self.policy = policies.POLICIES[marking.policy]
        self._embedder = Embedder(fingerprint, marking)
        self._values: torch.Tensor | None = None
        self.written = np.zeros((rows, 0), bool)  # ever masked, and so not part of the prompt
        self._spared = np.zeros((rows, 0), bool)  # protected when last biased
        self._unfetched: tuple[np.ndarray, np.ndarray, torch.Tensor] | None = None
        self._setbacks = np.zeros((rows, 0), int)
        self._held_for = np.zeros((rows, 0), int)
        revisits = self.policy.revisits and not marking.off
        self._revisits = Revisits(rows, marking.floor, mask_id) if revisits else None
        self.commits, self.refusals, self.revocations = np.zeros((3, rows), int)
        self.step: Step | None = None

    def see(self, canvas: np.ndarray) -> np.ndarray:
        """Note the canvas, which may grow from step to step. Returns which of its positions belong to the output."""
        length = canvas.shape[1]
        if (grown := length - self.written.shape[1]) > 0:
            self.written, self._spared, self._setbacks, self._held_for = (
                np.pad(state, ((0, 0), (0, grown)))
                for state in (self.written, self._spared, self._setbacks, self._held_for)
            )
            if self._revisits:
                self._revisits.grow(grown)
        self.written[:, :length] |= canvas == self.mask_id
        return self.written[:, :length]

    def values(self, canvas: np.ndarray) -> torch.Tensor:
        """(batch, fragments). The first canvas sets them: all of it but the masks is the prompt."""
        if self._values is None:
            each = zip(self.identities, canvas, strict=True)
            values = [
                values_for(self.fingerprint, who, row[row != self.mask_id], self.marking.salt) for who, row in each
            ]
            self._values = torch.as_tensor(np.array(values))
        return self._values

    def constraints(self, canvas: np.ndarray) -> Sides:
        if not canvas.size:
            return Sides(canvas, canvas, canvas, canvas)
        state = Constraints.of(self.fingerprint, self._undecided(canvas), self.values(canvas))
        return Sides(*(getattr(state, name).numpy() for name in Sides._fields))

    def bias(self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float) -> torch.Tensor:
        """A biased copy of the logits (n, vocabulary) of the n positions in `where`. Written tokens are defended."""
        biased = logits.detach().clone()
        self.bias_in_place(canvas, where, biased, torch.arange(len(logits), device=logits.device), temperature)
        return biased

    def bias_in_place(
        self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, index: torch.Tensor, temperature: float
    ) -> None:
        """As `bias`, where the positions' logits are the rows `index`. Copying logits costs more than biasing them."""
        self.see(canvas)
        rows, columns = np.nonzero(where)
        if temperature and (retried := self._setbacks[rows, columns] > 0).any():
            # Drawing again until a pair holds would favor the tokens below the floor that happen to hold.
            again = index[torch.as_tensor(np.flatnonzero(retried), device=index.device)]
            logits[again] = above_floor(logits[again], self.marking.floor)
        if self._revisits:
            self._revisits.note_candidates(canvas, where, logits, index)
        self._unfetched = rows, columns, self._embed(canvas, where, logits, index, temperature)
        if self._revisits and (due := where & self.due(canvas)).any():
            own = logits[index[torch.as_tensor(due[where], device=index.device)]]
            self._revisits.note_drawn(due, draw(own, temperature, own_uniforms(canvas, due))[0])

    def _embed(
        self,
        canvas: np.ndarray,
        where: np.ndarray,
        logits: torch.Tensor,
        index: torch.Tensor | None,
        temperature: float,
    ) -> torch.Tensor:
        threshold = _GREEDY_THRESHOLD if self.threshold is None and not temperature else self.threshold
        return self._embedder(logits, *self._positions(canvas, where, logits.device), index, temperature, threshold)

    def _positions(self, canvas: np.ndarray, where: np.ndarray, device: torch.device | None = None) -> _Positions:
        parts = (self._undecided(canvas), self.see(canvas), self.values(canvas), *np.nonzero(where))
        return _Positions(*(torch.as_tensor(part, device=device) for part in parts))

    def _undecided(self, canvas: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(np.where(canvas == self.mask_id, UNDECIDED, canvas), dtype=torch.long)

    def _protected(self, length: int) -> np.ndarray:
        """Fetched from the device only when a policy or a redraw asks."""
        if self._unfetched:
            rows, columns, spared = self._unfetched
            self._spared[rows, columns], self._unfetched = spared.cpu().numpy(), None
        return self._spared[:, :length]

    def eligible(self, canvas: np.ndarray) -> np.ndarray:
        masked = (canvas == self.mask_id) & ~self.due(canvas)
        return policies.frontier(masked) if self.policy.slides else masked

    def due(self, canvas: np.ndarray) -> np.ndarray:
        """The masks that `commit` fills by itself, so that they take none of the scheduler's turns."""
        self.see(canvas)
        if not self._revisits:
            return np.zeros(canvas.shape, bool)
        return self._revisits.due[:, : canvas.shape[1]] & (canvas == self.mask_id)

    def mend(
        self, canvas: np.ndarray, proposed: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float
    ) -> np.ndarray:
        """Neighbors proposed in one step were drawn blind to each other. Redraw every other one given the rest.

        logits: the unbiased logits of the positions in `where`. A redrawn token is kept only if more of its sides hold.
        """
        fresh = where & (canvas == self.mask_id) & (proposed != self.mask_id)
        if self.marking.off or not (fresh[:, 1:] & fresh[:, :-1]).any():
            return proposed
        before = self.constraints(proposed)
        failing = (before.left == State.FAILS) | (before.right == State.FAILS)
        again = fresh & failing & ~self._protected(canvas.shape[1])
        again &= place_in_run(fresh) % (self.fingerprint.layout.context + 1) == 0

        redrawn = np.where(again, self.mask_id, proposed)
        biased = above_floor(logits[torch.as_tensor(again[where])], self.marking.floor)
        self._embed(redrawn, again, biased, None, temperature)
        redrawn[again] = draw(biased, temperature, own_uniforms(proposed, again))[0]
        return np.where(again & (self.constraints(redrawn).holding > before.holding), redrawn, proposed)

    def commit(
        self, canvas: np.ndarray, proposed: np.ndarray, block: slice = slice(None), final: bool | np.ndarray = False
    ) -> np.ndarray:
        """The canvas after the policy has ruled on the proposals.

        It re-masks only inside `block`, and accepts everything in the rows that are `final`.
        """
        final = np.reshape(final, (-1, 1))
        written, length = self.see(canvas), canvas.shape[1]
        setbacks, held_for = self._setbacks[:, :length], self._held_for[:, :length]
        # A policy changes the order of writing and what is drawn, so it has no say where the bias has none.
        spared = self._protected(length) if self.marking.remasks else np.zeros_like(written)
        proposed = self._revisits.refilled(proposed) if self._revisits else proposed
        offered = (canvas == self.mask_id) & (proposed != self.mask_id)
        state = self.constraints(proposed)
        verdict = self.policy.rule(state.left, state.right)

        accepted = offered & verdict.commit & (self.eligible(canvas) | self.due(canvas))
        committed = accepted | (offered & (final | spared | (setbacks >= self.marking.patience)))
        refused = offered & ~committed
        result = np.where(refused, self.mask_id, proposed)

        movable = np.zeros_like(written)
        movable[:, block] = (written & (setbacks < self.marking.patience))[:, block]
        movable &= ~final & ~spared & (result != self.mask_id) & (held_for < policies.LOCK_AFTER)
        revoked = movable & (
            policies.pointed_at(accepted & verdict.revoke_left, state.previous)
            | policies.pointed_at(accepted & verdict.revoke_right, state.following)
        )
        if self._revisits:

            def holding(where: np.ndarray, tokens: np.ndarray) -> np.ndarray:
                return self._embedder.holding(torch.as_tensor(tokens), *self._positions(result, where)).numpy()

            revoked = self._revisits.choose(result, movable, holding)
        result[revoked] = self.mask_id
        if (refused | revoked).any():
            state = self.constraints(result)
        if self.policy.locks:
            full = offered.any(axis=1) & (result[:, block] != self.mask_id).all(axis=1)
            reopened = policies.reopen(state.left, movable, state.previous) & full[:, None]
            revoked |= reopened
            result[reopened] = self.mask_id
            state = self.constraints(result) if reopened.any() else state
            held_for[:] = policies.age(held_for, state.left, state.right)

        setbacks += refused | revoked
        self.commits += committed.sum(axis=1)
        self.refusals += refused.sum(axis=1)
        self.revocations += revoked.sum(axis=1)
        self.step = Step(result.copy(), state.left, state.right, committed, refused, revoked)
        return result

    def without_harmful_edits(self, canvas: np.ndarray, proposed: np.ndarray, logits: torch.Tensor) -> np.ndarray:
        """Undo the rewrites of tokens that the bias would have defended, for a scheduler that saw unbiased logits.

        logits: (batch, n, vocabulary), of the canvas's last n positions.
        """
        start = canvas.shape[1] - logits.shape[1]
        edited = self.see(canvas) & (canvas != self.mask_id) & (proposed != self.mask_id) & (proposed != canvas)
        edited[:, :start] = False
        if self.marking.off or not edited.any():
            return proposed
        plain = logits[torch.as_tensor(edited[:, start:])]
        biased = plain.detach().clone()
        self._embed(canvas, edited, biased, None, 0.0)
        edited[edited] = (biased != plain).any(dim=1).cpu().numpy()
        return np.where(edited, canvas, proposed)


def own_uniforms(canvas: np.ndarray, where: np.ndarray) -> np.ndarray:
    """A number for each position in `where`, seeded by its row: runs repeat, and the sampler's generator is left be."""
    seeds = (zlib.crc32(row[row >= 0].tobytes()) for row in canvas)
    return np.concatenate(
        [np.random.default_rng(seed).random(count) for seed, count in zip(seeds, where.sum(axis=1), strict=True)]
    )
