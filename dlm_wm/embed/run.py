"""The watermark's side of one batch being denoised. Canvases here are NumPy arrays of shape (batch, length)."""

import zlib
from dataclasses import dataclass

import numpy as np
import torch

from dlm_wm.embed import policies
from dlm_wm.embed.bias import Bias, Targets
from dlm_wm.embed.constraints import MASKED, Constraints, Demands, at
from dlm_wm.embed.drawing import draw
from dlm_wm.embed.marking import Marking
from dlm_wm.embed.pacing import COLD, ONE_SIDED, loop_penalties, paced_strengths
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import spread

NO_MASK = -3  # stands for "still to be drawn" in loops that have no mask token


@dataclass(frozen=True)
class Step:
    """The canvas after a step, the State of every position's two sides, and what the policy did. (batch, length)."""

    canvas: np.ndarray
    left: np.ndarray
    right: np.ndarray
    committed: np.ndarray
    refused: np.ndarray
    revoked: np.ndarray


class Run:
    autoregressive = False

    def __init__(self, fingerprint: Fingerprint, identities: list[int], marking: Marking, mask_id: int, rows: int):
        self.fingerprint, self.marking, self.mask_id = fingerprint, marking, mask_id
        self.policy = policies.POLICIES[marking.policy]
        distinct = {identity: Demands(fingerprint, identity) for identity in set(identities)}
        self.demands = [distinct[identity] for identity in spread(identities, rows)]
        self._bias = Bias(fingerprint, self.demands)
        self.written = np.zeros((rows, 0), bool)  # ever masked, and so not part of the prompt
        self._setbacks = np.zeros((rows, 0), int)
        self._held_for = np.zeros((rows, 0), int)
        self.commits, self.refusals, self.revocations = np.zeros((3, rows), int)
        self.step: Step | None = None

    def see(self, canvas: np.ndarray) -> np.ndarray:
        """Note the canvas, which may grow from step to step. Returns which of its positions belong to the output."""
        length = canvas.shape[1]
        if (grown := length - self.written.shape[1]) > 0:
            self.written, self._setbacks, self._held_for = (
                np.pad(state, ((0, 0), (0, grown))) for state in (self.written, self._setbacks, self._held_for)
            )
        self.written[:, :length] |= canvas == self.mask_id
        return self.written[:, :length]

    def constraints(self, canvas: np.ndarray) -> Constraints:
        classes = np.where(canvas == self.mask_id, MASKED, self.fingerprint.classes(canvas))
        return Constraints.of(self.fingerprint, self.demands, classes)

    def bias(self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float) -> torch.Tensor:
        """A biased copy of the logits (n, vocabulary) of the n masks in `where`."""
        biased = logits.detach().clone()
        self.bias_in_place(canvas, where, biased, torch.arange(len(logits), device=logits.device), temperature)
        return biased

    def bias_in_place(
        self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, index: torch.Tensor, temperature: float
    ) -> None:
        """As `bias`, where the masks' logits are the rows `index`. With a large vocabulary, copies cost the most."""
        written = self.see(canvas)
        strength, layout = self.marking.strength, self.fingerprint.layout
        if self.marking.off or not len(index):
            return
        constraints = self.constraints(canvas)
        penalties = np.zeros(len(canvas))
        if strength is None:
            cold = temperature < COLD
            strengths = paced_strengths(layout, self.marking.pace, constraints, written, cold)
            temperature = 1.0 if cold else temperature
            if self.autoregressive:
                strengths = strengths * ONE_SIDED
            if cold or self.autoregressive:  # a processor cannot tell sampling from greedy or beam search
                penalties = loop_penalties(layout, constraints, written)
        else:
            strengths = np.full((len(canvas), len(layout.widths)), strength)
        rows, columns = np.nonzero(where)
        self._bias(logits, index, Targets(rows, columns, constraints, written, strengths, penalties), temperature)

    def eligible(self, canvas: np.ndarray) -> np.ndarray:
        masked = canvas == self.mask_id
        return policies.frontier(masked) if self.policy.slides else masked

    def mend(
        self, canvas: np.ndarray, proposed: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float
    ) -> np.ndarray:
        """Neighbors proposed in one step were drawn blind to each other. Redraw every other one given the rest.

        logits: the unbiased logits of the masks in `where`. A redrawn token is kept only if more of its sides hold.
        """
        fresh = where & (proposed != self.mask_id)
        if self.marking.off or not (fresh[:, 1:] & fresh[:, :-1]).any():
            return proposed
        counted = fresh.cumsum(axis=1)
        place_in_run = counted - np.maximum.accumulate(np.where(fresh, 0, counted), axis=1)
        before = self.constraints(proposed)
        failing = (before.left == policies.State.FAILS) | (before.right == policies.State.FAILS)
        again = fresh & failing & (place_in_run % (self.fingerprint.layout.context + 1) == 0)

        redrawn = np.where(again, self.mask_id, proposed)
        biased = self.bias(redrawn, again, logits[torch.as_tensor(again[where])], temperature)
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
        proposed = self.without_harmful_edits(canvas, proposed)
        offered = (canvas == self.mask_id) & (proposed != self.mask_id)
        state = self.constraints(proposed)
        verdict = self.policy.rule(state.left, state.right)

        accepted = offered & verdict.commit & self.eligible(canvas)
        committed = accepted | (offered & (final | (setbacks >= self.marking.patience)))
        refused = offered & ~committed
        result = np.where(refused, self.mask_id, proposed)

        movable = np.zeros_like(written)
        movable[:, block] = (written & (setbacks < self.marking.patience))[:, block]
        movable &= ~final & (result != self.mask_id) & (held_for < policies.LOCK_AFTER)
        revoked = movable & (
            policies.pointed_at(accepted & verdict.revoke_left, state.previous)
            | policies.pointed_at(accepted & verdict.revoke_right, state.following)
        )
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

    def without_harmful_edits(self, canvas: np.ndarray, proposed: np.ndarray) -> np.ndarray:
        """Some schedulers rewrite committed tokens from unbiased logits. Undo each rewrite that would cost a pair."""
        edited = (canvas != self.mask_id) & (proposed != self.mask_id) & (proposed != canvas)
        if self.marking.off or not edited.any():
            return proposed
        unedited = np.where(edited, canvas, proposed)
        before, after = self.constraints(unedited), self.constraints(proposed)
        lost = after.holding < before.holding
        if self.fingerprint.layout.context == 2:  # a token is also in the context of the pair after next
            broken = (before.right == policies.State.HOLDS) & (after.right != policies.State.HOLDS)
            lost |= at(broken, before.following, False)
        return np.where(edited & lost, canvas, proposed)


def own_uniforms(canvas: np.ndarray, where: np.ndarray) -> np.ndarray:
    """A number for each position in `where`, seeded by its row: runs repeat, and the sampler's generator is left be."""
    seeds = (zlib.crc32(row[row >= 0].tobytes()) for row in canvas)
    return np.concatenate(
        [np.random.default_rng(seed).random(count) for seed, count in zip(seeds, where.sum(axis=1), strict=True)]
    )
