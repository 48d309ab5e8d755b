"""The two calls that watermark a masked-diffusion loop of the user's own."""

import numpy as np
import torch

from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.denoising import DenoisingState
from dlm_wm.embed.tables import PADDING
from dlm_wm.errors import WatermarkError, check_number
from dlm_wm.scheme.fingerprint import Fingerprint

_CREDIT = 8  # tokens whose share of the budget may be spent before they are written


class Hook:
    """Follows one batch at a time, and starts afresh when it is shown another.

    After each call, `left` and `right` hold the State of every position's two constraints, (batch, length).
    `commits`, `refusals` and `revocations` count what the policy has done in each row.
    """

    def __init__(
        self,
        fingerprint: Fingerprint,
        identities: list[int],
        marking: EmbedConfig,
        mask_id: int,
        temperature: float = 1.0,
    ) -> None:
        check_number("temperature", temperature, 0)
        self.marking, self.mask_id, self.temperature = marking, mask_id, temperature
        self._fingerprint, self._identities = fingerprint, identities
        self.reset()

    def reset(self, rows: int | None = None) -> None:
        self._run = DenoisingState(
            self._fingerprint, self._identities, self.marking, self.mask_id, rows or len(self._identities)
        )
        self._canvas = np.zeros((len(self._run.identities), 0), int)
        self._logits: torch.Tensor | None = None

    def bias(
        self,
        canvas: torch.Tensor,
        logits: torch.Tensor,
        temperature: float | None = None,
        attention_mask: torch.Tensor | None = None,
    ) -> torch.Tensor:
        """A copy of logits (batch, length, vocabulary), biased at the masks of canvas (batch, length).

        `temperature` is what the loop will divide the result by; 0 is greedy. Positions where `attention_mask` is 0
        are not text.
        """
        if logits.ndim != 3 or logits.shape[:2] != canvas.shape:
            raise WatermarkError(
                f"Logits of shape {tuple(logits.shape)} do not fit a canvas of shape {tuple(canvas.shape)}. Give "
                "(batch, length, vocabulary) and (batch, length)."
            )
        biased = logits.detach().clone(memory_format=torch.contiguous_format)
        self.masks(canvas, attention_mask)
        index = torch.as_tensor(np.flatnonzero(self._canvas == self.mask_id), device=logits.device)
        self.bias_rows(biased.flatten(0, 1), index, temperature)
        self._logits = biased  # for `commit`, to tell whether a token that the loop rewrites is still above the floor
        return biased

    def masks(self, canvas: torch.Tensor, attention_mask: torch.Tensor | None = None) -> torch.Tensor:
        """Show the hook a canvas. Returns the positions that `bias_rows` then biases."""
        ids = _array(canvas)
        self._follow(ids if attention_mask is None else np.where(_array(attention_mask), ids, PADDING))
        return torch.as_tensor(self._canvas == self.mask_id, device=canvas.device)

    @torch.no_grad()
    def bias_rows(
        self, logits: torch.Tensor, index: torch.Tensor | None = None, temperature: float | None = None
    ) -> torch.Tensor:
        """As `bias`, but in place, on logits (rows, vocabulary). The rows `index`, or all, are the masks' in order."""
        temperature = self.temperature if temperature is None else temperature
        check_number("temperature", temperature, 0)
        where = self._canvas == self.mask_id
        index = torch.arange(len(logits), device=logits.device) if index is None else index
        if logits.ndim != 2 or len(index) != where.sum():
            raise WatermarkError(f"The canvas has {where.sum()} masks. Give one row of logits for each.")
        self._run.bias_in_place(self._canvas, where, logits, index, temperature)
        return logits

    def eligible(self, canvas: torch.Tensor) -> torch.Tensor:
        """The masks that the scheduler may choose from: all of them, except under the sliding policy."""
        return torch.as_tensor(self._run.eligible(_array(canvas)), device=canvas.device)

    def commit(
        self, canvas: torch.Tensor, proposed: torch.Tensor, final: bool = False, block: slice = slice(None)
    ) -> torch.Tensor:
        """The next canvas, given the one that the scheduler would leave.

        Loop until no mask is left, or pass `final` on the last step. Masks are put back only inside `block`.
        """
        if proposed.shape != canvas.shape:
            raise WatermarkError(
                f"The proposal has shape {tuple(proposed.shape)}, the canvas {tuple(canvas.shape)}. Pass the whole "
                "canvas as your scheduler would leave it."
            )
        ids, offered = _array(canvas), _array(proposed)
        hidden = self._canvas == PADDING if self._canvas.shape == ids.shape else np.zeros(ids.shape, bool)
        self._follow(np.where(hidden, PADDING, ids))
        run, written = self._run, self._run.see(self._canvas)
        earned = np.minimum((written & (ids != self.mask_id)).sum(axis=1) + _CREDIT, written.sum(axis=1))
        spent = run.refusals + run.revocations + 1 > self.marking.budget * earned
        wanted, logits, self._logits = np.where(hidden, PADDING, offered), self._logits, None
        if logits is not None and logits.shape[:2] == ids.shape:
            wanted = run.without_harmful_edits(self._canvas, wanted, logits)
        self._canvas = run.commit(self._canvas, wanted, block, final | spent)
        return torch.as_tensor(np.where(hidden, offered, self._canvas), dtype=canvas.dtype, device=canvas.device)

    @property
    def left(self) -> np.ndarray:
        return self._run.constraints(self._canvas).left

    @property
    def right(self) -> np.ndarray:
        return self._run.constraints(self._canvas).right

    @property
    def commits(self) -> np.ndarray:
        return self._run.commits.copy()

    @property
    def refusals(self) -> np.ndarray:
        return self._run.refusals.copy()

    @property
    def revocations(self) -> np.ndarray:
        return self._run.revocations.copy()

    def _follow(self, canvas: np.ndarray) -> None:
        if len(canvas) != len(self._canvas) or self._is_another(canvas):
            self.reset(len(canvas))
        self._canvas = canvas
        self._run.see(canvas)

    def _is_another(self, canvas: np.ndarray) -> bool:
        """Whether the prompt has changed, or all that was written is gone."""
        shared = min(canvas.shape[1], self._canvas.shape[1])
        old, new, written = self._canvas[:, :shared], canvas[:, :shared], self._run.written[:, :shared]
        wiped = (new[written] == self.mask_id).all() and (old[written] != self.mask_id).any()
        return bool(wiped or (old != new)[~written].any())


def _array(canvas: torch.Tensor) -> np.ndarray:
    if not isinstance(canvas, torch.Tensor) or canvas.ndim != 2:
        raise WatermarkError("A canvas is a tensor of token ids, (batch, length). For one text, pass canvas[None].")
    return canvas.to("cpu", torch.long, copy=True).numpy()
