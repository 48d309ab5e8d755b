"""The one denoising step, which every loop that shows us its commits calls.

    biased = state.begin_step(canvas, where, logits, temperature)
    ...  # the loop draws from the biased logits, and its scheduler chooses positions
    canvas = state.finish_step(Proposal(...))

A canvas is a NumPy array of token ids, (batch, length): prompts and output, with the mask id at undecided positions.
`where` is a boolean array of that shape, and `logits` (n, vocabulary) belong to its n true positions, in row order.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import torch

from dlm_wm.embed import policies
from dlm_wm.embed.canvas import PADDING, UNDECIDED, Candidates
from dlm_wm.embed.canvas_marker import CanvasMarker
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.graded.redraw import Ranks, redraw_chosen
from dlm_wm.embed.logits import above_floor, draw
from dlm_wm.embed.pair_states import PairStates, Sides
from dlm_wm.embed.policies import State
from dlm_wm.embed.revisits import Revisits, place_in_run
from dlm_wm.embed.schedule import Schedule
from dlm_wm.embed.tokens import tables_of
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import spread

NO_MASK = UNDECIDED  # the mask id of loops that have no mask token
# Assumed for a greedy loop whose commit threshold is not known. Keeping a low threshold keeps every higher one too.
_GREEDY_THRESHOLD = 0.6

# How a loop ranks positions: by the drawn token's probability, by anything that does not depend on the draw, or out of
# our sight, so that `finish_step` is never called.
Ranking = Literal["drawn", "other", "unseen"]


@dataclass(frozen=True)
class Step:
    """The canvas after a step, the State of every position's two sides, and what the policy did. (batch, length)."""

    canvas: np.ndarray
    left: np.ndarray
    right: np.ndarray
    committed: np.ndarray
    refused: np.ndarray
    revoked: np.ndarray


@dataclass(frozen=True)
class Proposal:
    """What a loop made of the biased logits. Each array is (batch, length), or None where the loop has none to show."""

    canvas: np.ndarray | None = None  # as the loop's scheduler would leave it. None leaves the choice to the Schedule.
    drawn: np.ndarray | None = None  # the token drawn at each mask, chosen or not
    confidence: np.ndarray | None = None  # what the positions are ranked by


@dataclass(frozen=True)
class _OpenStep:
    """What `begin_step` keeps for `finish_step`."""

    canvas: np.ndarray
    where: np.ndarray
    logits: torch.Tensor  # unbiased
    biased: torch.Tensor | None  # None where the caller keeps them, and no redraw needs them
    temperature: float
    found: Candidates | None  # None where nothing was biased


class DenoisingState:
    """What the watermark knows of one batch while it is denoised.

    `seeds` has a number for each row that stands for the caller's randomness, and is None for a greedy loop.
    """

    def __init__(
        self,
        fingerprint: Fingerprint,
        identities: list[int],
        config: EmbedConfig,
        mask_id: int,
        rows: int,
        ranking: Ranking = "unseen",
        seeds: Sequence[int] | None = None,
    ) -> None:
        self.ranking, self.seeds = ranking, seeds
        self._open: _OpenStep | None = None
        self.fingerprint, self.config, self.mask_id = fingerprint, config, mask_id
        self.identities, self.threshold = spread(identities, rows), config.threshold
        self.policy = policies.POLICIES[config.policy]
        self._prepared: tuple[CanvasMarker, PairStates] | None = None
        self.written = np.zeros((rows, 0), bool)  # ever masked, and so not part of the prompt
        self._protected = np.zeros((rows, 0), bool)  # protected when last biased
        self._protected_on_device: tuple[np.ndarray, np.ndarray, torch.Tensor] | None = None
        self._setbacks = np.zeros((rows, 0), int)  # how often each position was refused or revoked
        self._held_for = np.zeros((rows, 0), int)  # steps for which each token's pairs have held
        revisits = self.policy.revisits and not config.off
        self._revisits = Revisits(rows, config.floor, mask_id) if revisits else None
        self.commits, self.refusals, self.revocations = np.zeros((3, rows), int)
        self.step: Step | None = None

    def begin_step(
        self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float
    ) -> torch.Tensor:
        """The first half of a step: the logits (n, vocabulary) for the loop to draw from.

        `logits` are cut to the loop's top k and top p, and not yet divided by the temperature. They are kept until
        `finish_step`, so the caller must not change them.
        """
        self._prepare(canvas)
        tables_of(self.fingerprint, logits.device).check_width(logits.shape[1])
        free = self._is_free(temperature)
        biased, found = (logits, None) if free else self._biased_copy(canvas, where, logits, temperature)
        self._open = _OpenStep(canvas, where, logits.detach(), biased, temperature, found)
        return biased

    def begin_step_in_place(
        self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, index: torch.Tensor, temperature: float
    ) -> None:
        """As `begin_step`, on the rows `index` of the caller's own logits. `draw` is then the caller's job."""
        self._prepare(canvas)
        tables_of(self.fingerprint, logits.device).check_width(logits.shape[1])
        plain = logits.detach().index_select(0, index)
        biased: torch.Tensor | None = plain
        found = None
        if not self._is_free(temperature):
            found = self.bias_in_place(canvas, where, logits, index, temperature)
            biased = logits.detach().index_select(0, index) if self.redraws(temperature) else None
        self._open = _OpenStep(canvas, where, plain, biased, temperature, found)

    def _is_free(self, temperature: float) -> bool:
        return self.config.pace == 0 and self.redraws(temperature)

    def redraws(self, temperature: float) -> bool:
        """Whether the loop's chosen tokens are drawn again by the key. It then gets a bias only while a text lags.

        A policy works on the bias alone, since a keyed draw that it refused would only come again.
        """
        keyed = self.fingerprint.key.format.graded and self.config.strength is None and not self.config.remasks
        return keyed and temperature > 0 and self.ranking != "unseen"

    def draw(self, uniforms: np.ndarray | None = None) -> Proposal:
        """A token and its probability at each position of the open step, for a loop that shows no draws of its own.

        uniforms: (n,) random numbers. By default they are derived from the canvas.
        """
        step = self._open
        assert step is not None and step.biased is not None, "begin_step comes first"  # noqa: PT018
        uniforms = own_uniforms(step.canvas, step.where) if uniforms is None else uniforms
        drawn, confidence = step.canvas.copy(), np.zeros(step.canvas.shape)
        drawn[step.where], confidence[step.where] = draw(step.biased, step.temperature, uniforms)
        return Proposal(None, drawn, confidence)

    def finish_step(
        self,
        proposal: Proposal,
        schedule: Schedule | None = None,
        block: slice = slice(None),
        final: bool | np.ndarray = False,
    ) -> np.ndarray:
        """The second half: choose the positions, redraw or mend their tokens, and commit. Returns the next canvas.

        schedule: sees to it that the block is full in time, and is advanced. Without one, that is the loop's concern.
        block: the columns in which masks are filled and put back.
        final: for all rows or for each (batch,), whether the policy must accept everything.
        """
        step = self._open
        assert step is not None, "begin_step comes first"
        proposed = self._choose(step.canvas, proposal, schedule, block)
        if redraws := self.redraws(step.temperature):
            proposed = self._redraw(step, proposed, proposal.confidence, block)
        proposed = self._undo_edits(step.canvas, proposed, step.where, step.logits)
        if not redraws:
            proposed = self.mend(step.canvas, proposed, step.where, step.logits, step.temperature)
        if schedule is not None:
            final = final | schedule.final
            schedule.advance()
        self._open = None
        return self.commit(step.canvas, proposed, block, final)

    def _choose(self, canvas: np.ndarray, proposal: Proposal, schedule: Schedule | None, block: slice) -> np.ndarray:
        """The canvas with the chosen masks filled.

        A loop's own choice stands, unless a policy has put masks back that its scheduler does not reckon with, or the
        last step would leave some.
        """
        own, fillable = proposal.canvas, np.zeros(canvas.shape, bool)
        fillable[:, block] = canvas[:, block] == self.mask_id
        if own is None:
            own, fillable = canvas, fillable & ~self.due(canvas)
        elif schedule is None or not (fillable.any() and (self.config.remasks or schedule.final)):
            return own
        draws = self.draw() if proposal.drawn is None else proposal
        if schedule is None or draws.drawn is None or draws.confidence is None:
            raise ValueError("Choosing positions takes a Schedule, and a confidence for each drawn token.")
        offered = fillable & (own != self.mask_id)
        chosen = schedule.choose(draws.confidence, fillable, self.eligible(canvas), offered)
        return np.where(chosen, np.where(offered, own, draws.drawn), np.where(fillable, self.mask_id, own))

    def _redraw(self, step: _OpenStep, proposed: np.ndarray, confidence: np.ndarray | None, block: slice) -> np.ndarray:
        masks = step.where & (step.canvas == self.mask_id)
        chosen, rivals = masks & (proposed != self.mask_id), np.zeros_like(masks)
        if not chosen.any():
            return proposed
        if self.ranking == "drawn":
            rivals[:, block] = (masks & ~chosen)[:, block]
        marker, written = self._prepare(step.canvas)[0], self.track(step.canvas)
        found = step.found or marker.candidates(step.canvas, written, step.where, step.logits, step.temperature)
        threshold = self.threshold if self.ranking == "drawn" and self.threshold and self.threshold < 1 else np.inf
        ranks = Ranks(step.where, chosen, rivals, confidence, threshold)
        output = np.where(proposed == self.mask_id, UNDECIDED, np.where(written, proposed, PADDING))
        assert step.biased is not None
        redrawn = redraw_chosen(
            self.fingerprint, marker.payloads, output, ranks, step.biased, found, step.temperature, self.seeds
        )
        return np.where(chosen, redrawn, proposed)

    def track(self, canvas: np.ndarray) -> np.ndarray:
        """Note the canvas, which may grow from step to step. Returns which of its positions belong to the output."""
        length = canvas.shape[1]
        if (grown := length - self.written.shape[1]) > 0:
            self.written, self._protected, self._setbacks, self._held_for = (
                np.pad(state, ((0, 0), (0, grown)))
                for state in (self.written, self._protected, self._setbacks, self._held_for)
            )
            if self._revisits:
                self._revisits.grow(grown)
        self.written[:, :length] |= canvas == self.mask_id
        return self.written[:, :length]

    def _prepare(self, canvas: np.ndarray) -> tuple[CanvasMarker, PairStates]:
        """The first canvas sets the prompts, and with them the salts."""
        if self._prepared is None:
            written = self.track(canvas)
            marker = CanvasMarker(
                self.fingerprint, self.config, self.identities, self.seeds, canvas, written, self.mask_id
            )
            self._prepared = marker, PairStates(self.fingerprint, marker.payloads, self.mask_id)
        return self._prepared

    def constraints(self, canvas: np.ndarray) -> Sides:
        """Which pairs of a canvas hold, fail or are open."""
        return self._prepare(canvas)[1](canvas) if canvas.size else Sides(canvas, canvas, canvas, canvas)

    def bias(self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float) -> torch.Tensor:
        """A biased copy of the logits. At a written position the bias defends the token against an edit."""
        return self._biased_copy(canvas, where, logits, temperature)[0]

    def _biased_copy(
        self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float
    ) -> tuple[torch.Tensor, Candidates | None]:
        biased, index = logits.detach().clone(), torch.arange(len(logits), device=logits.device)
        return biased, self.bias_in_place(canvas, where, biased, index, temperature)

    def bias_in_place(
        self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, index: torch.Tensor, temperature: float
    ) -> Candidates | None:
        """As `bias`, where the positions' logits are the rows `index`. Copying logits costs more than biasing them.

        Returns the positions' candidates, unless there is nothing to mark.
        """
        self.track(canvas)
        rows, columns = np.nonzero(where)
        if temperature and (retried := self._setbacks[rows, columns] > 0).any():
            # Drawing again until a pair holds would favor the tokens below the floor that happen to hold.
            again = index[torch.as_tensor(np.flatnonzero(retried), device=index.device)]
            logits[again] = above_floor(logits[again], self.config.floor)
        if self._revisits:
            self._revisits.note_candidates(canvas, where, logits, index)
        if found := self._embed(canvas, where, logits, index, temperature):
            self._protected_on_device = rows, columns, found.protected
        if self._revisits and (due := where & self.due(canvas)).any():
            own = logits[index[torch.as_tensor(due[where], device=index.device)]]
            self._revisits.note_drawn(due, draw(own, temperature, own_uniforms(canvas, due))[0])
        return found

    def _embed(
        self,
        canvas: np.ndarray,
        where: np.ndarray,
        logits: torch.Tensor,
        index: torch.Tensor | None,
        temperature: float,
    ) -> Candidates | None:
        """Bias logits in place."""
        threshold = _GREEDY_THRESHOLD if self.threshold is None and not temperature else self.threshold
        if self.config.off or not where.any():
            return None
        marker, written = self._prepare(canvas)[0], self.track(canvas)
        return marker.bias(canvas, written, where, logits, index, temperature, threshold, self.redraws(temperature))

    def _protected_positions(self, length: int) -> np.ndarray:
        """(batch, length). Copied from the device only when a policy or a redraw needs it."""
        if self._protected_on_device:
            rows, columns, protected = self._protected_on_device
            self._protected[rows, columns], self._protected_on_device = protected.cpu().numpy(), None
        return self._protected[:, :length]

    def eligible(self, canvas: np.ndarray) -> np.ndarray:
        """The masks that a scheduler may choose from, (batch, length)."""
        masked = (canvas == self.mask_id) & ~self.due(canvas)
        return policies.frontier(masked) if self.policy.slides else masked

    def due(self, canvas: np.ndarray) -> np.ndarray:
        """The masks that the revisit policy put back. `commit` fills them, so they take no turn of the scheduler."""
        self.track(canvas)
        if not self._revisits:
            return np.zeros(canvas.shape, bool)
        return self._revisits.due[:, : canvas.shape[1]] & (canvas == self.mask_id)

    def mend(
        self, canvas: np.ndarray, proposed: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float
    ) -> np.ndarray:
        """Neighbors proposed in one step were drawn blind to each other. Redraw every other one given the rest.

        logits: the unbiased logits of the positions in `where`. Where pairs only hold or fail, a redrawn token is kept
        only if more of its sides hold.
        """
        fresh = where & (canvas == self.mask_id) & (proposed != self.mask_id)
        if self.config.off or not (fresh[:, 1:] & fresh[:, :-1]).any():
            return proposed
        before = self.constraints(proposed)
        failing = (before.left == State.FAILS) | (before.right == State.FAILS)
        scored = self.fingerprint.key.format.graded and self.config.strength is None
        again = fresh & (failing | scored) & ~self._protected_positions(canvas.shape[1])
        again &= place_in_run(fresh) % (self.fingerprint.layout.context + 1) == 0

        redrawn = np.where(again, self.mask_id, proposed)
        biased = above_floor(logits[torch.as_tensor(again[where], device=logits.device)], self.config.floor)
        self._embed(redrawn, again, biased, None, temperature)
        redrawn[again] = draw(biased, temperature, own_uniforms(proposed, again))[0]
        return np.where(again & (scored or self.constraints(redrawn).holding > before.holding), redrawn, proposed)

    def commit(
        self, canvas: np.ndarray, proposed: np.ndarray, block: slice = slice(None), final: bool | np.ndarray = False
    ) -> np.ndarray:
        """The canvas after the policy has ruled on the proposals.

        It re-masks only inside `block`, and accepts everything in the rows that are `final`.
        """
        final = np.reshape(final, (-1, 1))
        written, length = self.track(canvas), canvas.shape[1]
        setbacks, held_for = self._setbacks[:, :length], self._held_for[:, :length]
        # A refusal changes what is written, so the policy too must leave protected positions alone.
        protected = self._protected_positions(length) if self.config.remasks else np.zeros_like(written)
        proposed = self._revisits.refilled(proposed) if self._revisits else proposed
        offered = (canvas == self.mask_id) & (proposed != self.mask_id)
        state = self.constraints(proposed)
        decision = self.policy.rule(state.left, state.right)

        accepted = offered & decision.commit & (self.eligible(canvas) | self.due(canvas))
        committed = accepted | (offered & (final | protected | (setbacks >= self.config.patience)))
        refused = offered & ~committed
        result = np.where(refused, self.mask_id, proposed)

        movable = np.zeros_like(written)
        movable[:, block] = (written & (setbacks < self.config.patience))[:, block]
        movable &= ~final & ~protected & (result != self.mask_id) & (held_for < policies.LOCK_AFTER)
        revoked = movable & (
            policies.pointed_at(accepted & decision.revoke_left, state.previous)
            | policies.pointed_at(accepted & decision.revoke_right, state.following)
        )
        if self._revisits:
            revoked = self._revisits.choose(result, movable, partial(self._prepare(canvas)[0].holding, result, written))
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
        edited = _edits(canvas, proposed, self.mask_id)
        edited[:, :start] = False
        if not edited.any():
            return proposed
        return self._undo_edits(
            canvas, proposed, edited, logits[torch.as_tensor(edited[:, start:], device=logits.device)]
        )

    def _undo_edits(
        self, canvas: np.ndarray, proposed: np.ndarray, where: np.ndarray, logits: torch.Tensor
    ) -> np.ndarray:
        """Undo each edit in `where` that would cost a pair, if the old token is still above the floor.

        The masks filled in this step count as neighbors: their tokens were chosen to pair with the old ones.
        """
        edited = where & self.track(canvas) & _edits(canvas, proposed, self.mask_id)
        if self.config.off or not edited.any():
            return proposed
        plain = logits[torch.as_tensor(edited[where], device=logits.device)]
        biased = plain.detach().clone()
        self._embed(np.where(canvas == self.mask_id, proposed, canvas), edited, biased, None, 0.0)
        edited[edited] = (biased != plain).any(dim=1).cpu().numpy()
        return np.where(edited, canvas, proposed)


def _edits(canvas: np.ndarray, proposed: np.ndarray, mask_id: int) -> np.ndarray:
    return (canvas != mask_id) & (proposed != mask_id) & (proposed != canvas)


def own_uniforms(canvas: np.ndarray, where: np.ndarray) -> np.ndarray:
    """A random number for each position in `where`, seeded by its row of the canvas.

    Runs repeat, and the caller's generator is not used.
    """
    seeds = (zlib.crc32(row[row >= 0].tobytes()) for row in canvas)
    return np.concatenate(
        [np.random.default_rng(seed).random(count) for seed, count in zip(seeds, where.sum(axis=1), strict=True)]
    )
