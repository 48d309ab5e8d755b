"""One batch of texts, pieced together from the parts that a loop shows its model."""

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING
from dlm_wm.integrations.masked.model_input import ModelInput, is_unconditional
from dlm_wm.integrations.outputs import until_end

BLOCK = 32  # the longest block in common use: up to so many masks may be only a text's first block


class Transcript:
    """The texts as far as they are known. `canvas` and `written`, which marks the output, are (batch, length)."""

    def __init__(self, shown: ModelInput, mask_id: int, end_ids: tuple[int, ...], before: "Transcript | None") -> None:
        self.mask_id, self._end_ids = mask_id, end_ids
        self.canvas = np.full((len(shown.ids), shown.stop), PADDING)
        if before is not None and len(before.canvas) == len(self.canvas):  # a cache kept from the last turn
            known = before.canvas[:, : shown.start]
            self.canvas[:, : known.shape[1]] = np.where(known == mask_id, PADDING, known)
        self.written = np.zeros(self.canvas.shape, bool)
        self.rows = np.arange(len(self.canvas))  # those that the loop still shows
        self.guided = False
        self.steps = 0
        self._shown, self._grew = shown, False
        self._total: int | None = None  # the final length, if the loop has laid out more than it has shown
        self._filled = np.zeros(len(self.canvas), int)  # masks filled in each row, in the last step that filled any
        self._guesses: tuple[np.ndarray, np.ndarray, torch.Tensor] | None = None

    @property
    def masks(self) -> np.ndarray:
        return self.canvas == self.mask_id

    @property
    def to_come(self) -> np.ndarray:
        """The masks that will be text: those before a row's first end token."""
        return self.masks & ~self._after_end(self.canvas)

    def is_unconditional_call(self, shown: ModelInput) -> bool:
        """Whether this is the unconditional call of a loop that runs the two sides of guidance one after the other."""
        last = self._shown
        if shown.start or last.start or not is_unconditional(shown.ids, last.ids, self.mask_id):
            return False
        return not self.written[self.rows, : last.stop][shown.ids != last.ids].any()

    def is_continued_by(self, shown: ModelInput) -> bool:
        """Whether the input is more of these texts, and not others."""
        rows, width = self._rows_for(shown), self.canvas.shape[1]
        if rows is None or shown.start > width:
            return False
        shared = slice(shown.start, min(shown.stop, width))
        old, new, written = self.canvas[rows, shared], shown.ids[:, : shared.stop - shared.start], self.written[rows]
        prompt = ~written.cumsum(axis=1).astype(bool)
        if ((old != new) & (old != PADDING) & prompt[:, shared]).any():
            return False
        if not written.any():
            return True
        first = written.any(axis=0).argmax()
        committed = written[:, shared] & (old != self.mask_id)
        reopened = (committed & (new == self.mask_id)).sum()
        if shown.stop <= first or (shown.start <= first and 2 * reopened > committed.sum()):
            return False  # the same prompt again
        added = shown.ids[written.any(axis=1), width - shown.start :][:, :1]
        return not added.size or not (reopened or ((added != self.mask_id) & (added != PADDING)).any())  # a next turn

    def take(self, shown: ModelInput, shifted: bool) -> None:
        """Add one call's input."""
        rows = self._rows_for(shown)
        assert rows is not None
        self.rows, self._shown, self._guesses = rows, shown, None
        self._widen(shown.stop)
        self._total = shown.total_length if shown.total_length > self.canvas.shape[1] else self._total
        part = rows, slice(shown.start, shown.stop)
        filled = ((self.canvas[part] == self.mask_id) & (shown.ids != self.mask_id)).sum(axis=1)
        self._filled[rows] = np.where(filled, filled, self._filled[rows])
        self.canvas[part] = shown.ids
        # A shifted model predicts the next block's first token in the call that stores this block in the cache.
        if shifted and shown.cached and shown.stop == self.canvas.shape[1] and self._between_blocks():
            self._widen(shown.stop + 1)
            self.canvas[rows[self.written[rows].any(axis=1)], -1] = self.mask_id
        self.written |= self.masks
        self.steps += bool(self.written.any())

    def guess(self, rows: np.ndarray, columns: np.ndarray, tokens: torch.Tensor) -> None:
        """The likeliest tokens at some masks. A loop's last step is never shown to the model, so they stand for it."""
        self._guesses = rows, columns, tokens

    @property
    def fills_at_once(self) -> bool:
        """Whether this step, like the last, will fill all the masks that it shows. SDAR's does under top_k=1."""
        left = (self._shown.ids == self.mask_id).sum(axis=1)
        return bool(left.max() > 1 and (left <= self._filled[self.rows]).all())

    @property
    def may_end_now(self) -> bool:
        """Whether so few masks are left that one step might fill them."""
        return bool((self._masks_left(self.canvas) <= np.maximum(self._filled, BLOCK)).all())

    @property
    def ends_now(self) -> bool:
        """Whether every row is whole up to an end token, or the loop is about to fill the last masks it will add."""
        ended, left = self._after_end(self.canvas).any(axis=1), self._masks_left(self.canvas)
        if self._total is None:
            last_block = not self._grew and self.written.sum(axis=1).max() > BLOCK
        else:
            last_block = self.canvas.shape[1] >= self._total
        return bool(self.written.any() and ((ended & (left == 0)) | (last_block & (left <= self._filled))).all())

    @property
    def abandoned(self) -> bool:
        """Whether the loop left off at once, with most of its masks unfilled."""
        left = self._masks_left(self._with_last_step()).sum()
        return bool(2 * left > self.written.sum() and (self.steps < 2 or not self._filled.any()))

    def texts(self, output: torch.Tensor | None = None) -> list[list[int]]:
        """Each row's tokens without its prompt: from what the loop returned, or else from what it showed."""
        if output is None or len(output) != len(self.canvas):
            canvas = self._with_last_step()
            if self._guesses is not None:
                rows, columns, tokens = self._guesses
                known = canvas[rows, columns]
                canvas[rows, columns] = np.where(known == self.mask_id, tokens.cpu().numpy(), known)
            kept = self.written & ~self._after_end(canvas) & (canvas != self.mask_id)
            return [row[keep].tolist() for row, keep in zip(canvas, kept, strict=True)]
        return [self._answer(row, index) for index, row in enumerate(output.tolist())]

    def prompt(self, row: int) -> np.ndarray:
        return self.canvas[row, : self.written[row].argmax()]

    def _answer(self, ids: list[int], row: int) -> list[int]:
        """Some loops return the prompt too, and some do not."""
        prompt = self.prompt(row)
        if len(ids) >= len(prompt) and ((prompt == ids[: len(prompt)]) | (prompt == PADDING)).all():
            ids = ids[len(prompt) :]
        return until_end([token for token in ids if token != self.mask_id], self._end_ids)

    def _with_last_step(self) -> np.ndarray:
        """The canvas, with what the loop has written into its own tensor since it last showed it."""
        canvas, shown = self.canvas.copy(), self._shown
        now, masked = shown.source.cpu().numpy(), shown.ids == self.mask_id
        if now.shape == masked.shape and ((now == shown.ids) | masked | (shown.ids == PADDING)).all():
            canvas[self.rows, shown.start : shown.stop] = np.where(masked, now, shown.ids)
        return canvas

    def _after_end(self, canvas: np.ndarray) -> np.ndarray:
        return (np.isin(canvas, self._end_ids) & self.written).cumsum(axis=1) > 0

    def _masks_left(self, canvas: np.ndarray) -> np.ndarray:
        return ((canvas == self.mask_id) & ~self._after_end(canvas)).sum(axis=1)

    def _between_blocks(self) -> bool:
        return bool(self.written.any() and not self.masks[self.rows].any())

    def _rows_for(self, shown: ModelInput) -> np.ndarray | None:
        """A cached loop may drop the rows that have ended."""
        if len(shown.ids) == len(self.rows):
            return self.rows
        going = self.rows[~self._after_end(self.canvas)[self.rows].any(axis=1)]
        return going if shown.start and len(shown.ids) == len(going) else None

    def _widen(self, width: int) -> None:
        if (more := width - self.canvas.shape[1]) > 0:
            self.canvas = np.pad(self.canvas, ((0, 0), (0, more)), constant_values=PADDING)
            self.written, self._grew = np.pad(self.written, ((0, 0), (0, more))), True
