"""The paper's bias: δ for each pair that would hold."""

import torch

from dlm_wm.embed.canvas import Block, FirstSeen, masked_neighbors
from dlm_wm.embed.colored import pacing
from dlm_wm.embed.colored.constraints import Constraints, joined
from dlm_wm.embed.colored.tables import color_tables_of, demands
from dlm_wm.embed.colored.texts import ColorTexts

_SWEEPS = 2  # masked neighbors have settled on each other by then


class ColorBias:
    """The pairs that each candidate (m, candidates) would take part in, and what they would earn.

    Attributes:
        heat: (m, 1), the loop's own temperature, which this format never raises.
        held, gain: how many new pairs would hold.
    """

    def __init__(self, texts: ColorTexts, block: Block, classes: torch.Tensor) -> None:
        fingerprint, layout, config = texts.fingerprint, texts.fingerprint.layout, texts.config
        (recent, shown), values = texts.recent(block.slots), texts.values[block.slots]
        canvas = torch.cat([recent, block.tokens], dim=1)
        written = torch.cat([shown, block.written & ~block.thinking], dim=1)
        rows, columns = block.rows, block.columns + recent.shape[1]
        state = Constraints.of(fingerprint, canvas, values)

        def here(of: torch.Tensor) -> torch.Tensor:
            return of[rows, columns][:, None]

        def there(of: torch.Tensor, column: torch.Tensor, missing: int = -1) -> torch.Tensor:
            return of[rows[:, None], column].masked_fill(column < 0, missing)

        counted, keys = state.counted(written), joined(fingerprint, state.context, state.classes)
        known = FirstSeen(keys, counted)
        fresh = known.column(keys) == torch.arange(canvas.shape[1], device=canvas.device)
        deltas = pacing.deltas(layout, config, state, counted, fresh, block.temperature)[rows]

        def new(context: torch.Tensor, successor: torch.Tensor, column: torch.Tensor) -> torch.Tensor:
            """A pair that is already in the text earns nothing. Nor is it punished: repetition is often right."""
            first = known.column(joined(fingerprint, context, successor), rows)
            return (first < 0) | (first == column)

        holding_contexts = FirstSeen(state.context, counted & (state.color == state.demand))

        def worth(context: torch.Tensor, column: torch.Tensor) -> torch.Tensor:
            first = holding_contexts.column(context, rows)
            return pacing.worth_of(layout, config, again=(first >= 0) & (first != column))

        previous, following, self._colors = here(state.previous), here(state.following), layout.colors
        self._color, fragment = color_tables_of(fingerprint, canvas.device).color[classes], here(state.fragment)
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

        before, after = masked_neighbors(canvas, rows, columns, state.previous, state.following)
        self._before, self._after, self.gain = before[:, None], after[:, None], self.held
        self.heat = block.temperature[rows, None]

    def rewards(
        self, plain: torch.Tensor, liftable: torch.Tensor, spread: torch.Tensor, scale: torch.Tensor
    ) -> torch.Tensor:
        """δ for each pair that holds. Against a masked neighbor, δ times the chance that the pair will hold."""
        rewards = self._certain * liftable
        for _ in range(_SWEEPS):
            shares = ((plain + rewards) / spread).softmax(1).nan_to_num(0)
            from_left = self._chance(shares, self._demand, self._before, self._color) * self._left_delta
            from_right = self._chance(shares, self._color, self._after, self._demand) * self._right_delta
            rewards = (self._certain + from_left + from_right) * liftable
        return rewards

    def _chance(
        self, shares: torch.Tensor, theirs: torch.Tensor, neighbor: torch.Tensor, ours: torch.Tensor
    ) -> torch.Tensor:
        """The share of the neighbor's candidates whose color (or demand) equals each of our demands (or colors)."""
        by_color = pacing.sums_by(shares, theirs, self._colors)
        return by_color[neighbor, ours] * (neighbor >= 0)
