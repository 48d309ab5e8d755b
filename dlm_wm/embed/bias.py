"""The one path from logits to biased logits. It keeps no state, and with context 1 it copies nothing to the host."""

from dataclasses import dataclass

import torch

from dlm_wm.embed import pacing
from dlm_wm.embed.confidence import keep_commit_threshold
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.constraints import Constraints, PairSet, at, joined
from dlm_wm.embed.logits import best, depth_of
from dlm_wm.embed.protection import protected
from dlm_wm.embed.tables import UNDECIDED, demands, tables_of
from dlm_wm.scheme.fingerprint import Fingerprint

CANDIDATES = 32
_SWEEPS = 2  # masked neighbors have settled on each other by then
_DEFENCE = 12.0  # nats by which a defended token leads, so that no draw replaces it


@dataclass(frozen=True)
class Embedder:
    fingerprint: Fingerprint
    marking: EmbedConfig

    @torch.no_grad()
    def __call__(
        self,
        logits: torch.Tensor,
        canvas: torch.Tensor,
        written: torch.Tensor,
        values: torch.Tensor,
        rows: torch.Tensor,
        columns: torch.Tensor,
        index: torch.Tensor | None = None,
        temperature: float | torch.Tensor = 0.0,
        threshold: float | None = None,
    ) -> torch.Tensor:
        """Bias n positions in place. Returns (n,): which of them are protected, and so were left as they were.

        logits: (any, vocabulary), not yet divided by the temperature. The rows `index` (n,), or all, are those of the
            positions canvas[rows, columns].
        canvas: (batch, length), prompt and output, with PADDING and UNDECIDED. A position of the output that already
            has a token is not steered: its token is defended against an edit that would cost a pair.
        written: (batch, length), which positions are output.
        values: (batch, fragments), from `values_for`.
        temperature: one, or (batch,). 0 is greedy.
        threshold: the least confidence at which the loop commits a token out of turn, if it does.
        """
        marking, device = self.marking, logits.device
        if marking.off or not len(rows):
            return torch.zeros_like(rows, dtype=torch.bool)
        tables = tables_of(self.fingerprint, device)
        tables.check_width(logits.shape[1])
        index = torch.arange(len(rows), device=device) if index is None else index
        heat = temperature + torch.zeros(len(canvas), device=device)

        scores, tokens = best(logits, index, CANDIDATES)
        plain, classes, own = scores.float(), tables.classes(tokens), canvas[rows, columns][:, None]
        # A line break or end of text that the model wants is never traded for a word, nor a word for one.
        movable = (plain >= plain[:, :1] - depth_of(marking.floor)) & (plain > -torch.inf) & (classes >= 0)
        output = written[rows, columns][:, None]
        movable &= movable[:, :1] & output
        spared = torch.zeros_like(rows, dtype=torch.bool)
        if marking.protect:
            draft = canvas.index_put((rows, columns), torch.where(output, tokens[:, :1], own)[:, 0])
            spared = protected(tables, draft, written)[rows, columns]
            movable &= ~spared[:, None] & ~tables.traits.exact[tables.rows(tokens)]

        scale = torch.where(heat > 0, heat, 1.0)[rows, None]
        sides = _Sides(self, canvas, written, values, rows, columns, classes, heat)
        biased = plain + sides.rewards(plain, movable & (own == UNDECIDED), heat.clamp_min(1)[rows, None])
        if threshold is not None and threshold < 1:
            changed = (biased != plain).any(1, keepdim=True)
            biased = torch.where(
                changed, keep_commit_threshold(plain / scale, biased / scale, movable, threshold) * scale, plain
            )
        defended = (
            movable & (tokens == own) & (sides.held > 0) & ((sides.held > sides.held[:, :1]) | (own == tokens[:, :1]))
        )
        biased = torch.where(defended, plain[:, :1] + _DEFENCE * scale.clamp_min(1), biased)
        logits[index[:, None], tokens] = torch.where(movable, biased.to(logits.dtype), scores)
        return spared

    def holding(
        self,
        tokens: torch.Tensor,
        canvas: torch.Tensor,
        written: torch.Tensor,
        values: torch.Tensor,
        rows: torch.Tensor,
        columns: torch.Tensor,
    ) -> torch.Tensor:
        """How many new pairs would hold with each of the tokens (n, m) at canvas[rows, columns]."""
        classes = tables_of(self.fingerprint, canvas.device).classes(tokens)
        sides = _Sides(self, canvas, written, values, rows, columns, classes, canvas.new_zeros(len(canvas)).float())
        return sides.held * ((classes >= 0) & (classes[:, :1] >= 0))


class _Sides:
    """The pairs that each candidate (n, candidates) would take part in, and what they would earn."""

    def __init__(
        self,
        embedder: Embedder,
        canvas: torch.Tensor,
        written: torch.Tensor,
        values: torch.Tensor,
        rows: torch.Tensor,
        columns: torch.Tensor,
        classes: torch.Tensor,
        temperature: torch.Tensor,
    ) -> None:
        fingerprint, layout = embedder.fingerprint, embedder.fingerprint.layout
        tables, state = tables_of(fingerprint, canvas.device), Constraints.of(fingerprint, canvas, values)
        everywhere = torch.arange(canvas.shape[1], device=canvas.device).expand_as(canvas)

        def here(of: torch.Tensor) -> torch.Tensor:
            return of[rows, columns][:, None]

        def there(of: torch.Tensor, column: torch.Tensor, missing: int = -1) -> torch.Tensor:
            return of[rows[:, None], column].masked_fill(column < 0, missing)

        # The detector never sees the prompt, so a pair that begins in it is no evidence.
        counted = written & state.closed & at(written, state.previous, False)
        known = PairSet(state.context, state.classes, counted, tables.size)
        fresh = known.first(state.context, state.classes) == everywhere
        deltas = pacing.deltas(layout, embedder.marking, state, counted, fresh, temperature)[rows]

        def new(context: torch.Tensor, successor: torch.Tensor, column: torch.Tensor) -> torch.Tensor:
            """A pair that is already in the text earns nothing. Nor is it punished: repetition is often right."""
            first = known.first(context, successor, rows)
            return (first < 0) | (first == column)

        holds = PairSet(state.context, state.context * 0, counted & (state.color == state.demand), 1)

        def worth(context: torch.Tensor, column: torch.Tensor) -> torch.Tensor:
            first = holds.first(context, context * 0, rows)
            return pacing.worth_of(layout, embedder.marking, again=(first >= 0) & (first != column))

        previous, following, self._colors = here(state.previous), here(state.following), layout.colors
        self._color, fragment = tables.color[classes], here(state.fragment)
        self._left_delta = torch.where(fragment >= 0, deltas.gather(1, fragment.clamp_min(0)), deltas.mean(1, True))
        self._left_delta = self._left_delta * worth(here(state.context), columns[:, None])
        held = (self._color == here(state.demand)) & new(here(state.context), classes, columns[:, None])
        self.held, self._certain = held.long(), held * self._left_delta

        # The contexts that a candidate would be part of, each with the column of the token that it makes demands on.
        ahead = [(classes.clamp_min(-1), following)]
        if layout.context == 2:
            ahead = [
                (joined(fingerprint, classes, there(state.classes, following)), there(state.following, following)),
                (joined(fingerprint, there(state.classes, previous), classes), following),
            ]
        for context, column in ahead:
            self._demand, fragment = demands(fingerprint, context, values[rows])
            self._right_delta = deltas.gather(1, fragment.clamp_min(0)) * (self._demand >= 0) * worth(context, column)
            held = (self._demand >= 0) & (self._demand == there(state.color, column))
            held &= new(context, there(state.classes, column), column) & there(written, column, False)
            self.held, self._certain = self.held + held, self._certain + held * self._right_delta

        # Which of the n positions each masked neighbor is, or -1.
        order = torch.arange(len(rows), device=rows.device).masked_fill(here(canvas)[:, 0] != UNDECIDED, -1)
        place = torch.full_like(canvas, -1).index_put_((rows, columns), order)
        self._before, self._after = there(place, previous), there(place, following)

    def rewards(self, plain: torch.Tensor, movable: torch.Tensor, scale: torch.Tensor) -> torch.Tensor:
        """δ for each pair that holds. Against a masked neighbor, δ times the chance that the pair will hold."""
        rewards = self._certain * movable
        for _ in range(_SWEEPS):
            shares = ((plain + rewards) / scale).softmax(1).nan_to_num(0)
            from_left = self._chance(shares, self._demand, self._before, self._color) * self._left_delta
            from_right = self._chance(shares, self._color, self._after, self._demand) * self._right_delta
            rewards = (self._certain + from_left + from_right) * movable
        return rewards

    def _chance(
        self, shares: torch.Tensor, theirs: torch.Tensor, neighbor: torch.Tensor, ours: torch.Tensor
    ) -> torch.Tensor:
        """The share of the neighbor's candidates whose color (or demand) equals each of our demands (or colors)."""
        by_color = shares.new_zeros(len(shares), self._colors).scatter_add_(
            1, theirs.clamp_min(0), shares * (theirs >= 0)
        )
        return by_color[neighbor, ours] * (neighbor >= 0)
