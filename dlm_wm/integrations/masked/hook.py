"""The two calls that watermark a masked-diffusion loop of the user's own."""

import numpy as np
import torch
from einops import rearrange

from dlm_wm.embed.canvas import PADDING
from dlm_wm.embed.denoising import Proposal, Ranking
from dlm_wm.errors import WatermarkError, check_choice, check_integer, check_number
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.seeds import Randomness, seeds_from

_BUDGET_ADVANCE = 8  # the policy may spend this many tokens' budget before they are written


class Hook:
    """Follows one batch at a time, and starts afresh when it is shown another.

    After each call, `left` and `right` hold the State of every position's two constraints, (batch, length).
    `commits`, `refusals` and `revocations` count what the policy has done in each row.
    """

    def __init__(
        self,
        request: EmbedRequest,
        mask_id: int,
        temperature: float = 1.0,
        ranking: Ranking = "drawn",
        seed: Randomness = None,
    ) -> None:
        check_number("temperature", temperature, 0)
        check_choice("ranking", ranking, ("drawn", "other", "unseen"))
        if not isinstance(seed, torch.Generator | None):
            check_integer("seed", seed, 0)
        self.config, self.mask_id, self.temperature = request.config, mask_id, temperature
        self._request, self._ranking, self._seed = request, ranking, seed
        self.reset()

    def reset(self, rows: int | None = None) -> None:
        """Forget the batch. `rows` is the size of the next one."""
        self._begin(rows or len(self._request.identities), self._request)

    def _begin(self, rows: int, request: EmbedRequest) -> None:
        self._state = request.new_state(self.mask_id, rows, self._ranking)
        self._started = False
        self._canvas = np.zeros((len(self._state.identities), 0), int)
        self._logits: torch.Tensor | None = None  # of every position, to judge the loop's edits by
        self._biased_canvas: np.ndarray | None = None  # the canvas of a step that has begun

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
        self.masks(canvas, attention_mask)
        index = torch.as_tensor(np.flatnonzero(self._canvas == self.mask_id), device=logits.device)
        biased = logits.detach().clone(memory_format=torch.contiguous_format)
        self.bias_rows(rearrange(biased, "batch length vocabulary -> (batch length) vocabulary"), index, temperature)
        self._logits = biased
        return biased

    def masks(self, canvas: torch.Tensor, attention_mask: torch.Tensor | None = None) -> torch.Tensor:
        """Show the hook a canvas (batch, length). Returns its masks, which `bias_rows` then biases."""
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
        self._take_seeds(temperature, logits.device)
        if self._biased_canvas is not None and self._state.redraws(temperature):
            self._fall_back_to_bias(where)
        self._state.begin_step_in_place(self._canvas, where, logits, index, temperature)
        self._biased_canvas = self._canvas
        return logits

    def _take_seeds(self, temperature: float, device: torch.device) -> None:
        if not self._started and temperature:
            self._state.seeds = seeds_from(self._seed, len(self._canvas), device)
        self._started = True

    def _fall_back_to_bias(self, masks: np.ndarray) -> None:
        """Keyed draws happen in `commit`. A loop that fills masks without calling it can only be given a bias."""
        before = self._biased_canvas
        assert before is not None
        if (before == self.mask_id)[:, : masks.shape[1]].sum() > masks[:, : before.shape[1]].sum():
            self._state.ranking = "unseen"

    def eligible(self, canvas: torch.Tensor) -> torch.Tensor:
        """The masks that the scheduler may choose from: all of them, except under the sliding policy."""
        return torch.as_tensor(self._state.eligible(_array(canvas)), device=canvas.device)

    def commit(
        self,
        canvas: torch.Tensor,
        proposed: torch.Tensor,
        final: bool = False,
        block: slice = slice(None),
        confidence: torch.Tensor | None = None,
    ) -> torch.Tensor:
        """The next canvas (batch, length), given the one that the scheduler would leave.

        The tokens of this step may be drawn again, by the key. `confidence` (batch, length) is the probability of the
        token drawn at each mask, chosen or not. Without it, those that lost are estimated from the logits.
        Loop until no mask is left, or pass `final` on the last step. Masks are put back only inside `block`.
        """
        if proposed.shape != canvas.shape:
            raise WatermarkError(
                f"The proposal has shape {tuple(proposed.shape)}, the canvas {tuple(canvas.shape)}. Pass the whole "
                "canvas as your scheduler would leave it."
            )
        if confidence is not None and confidence.shape != canvas.shape:
            raise WatermarkError(
                f"The confidence has shape {tuple(confidence.shape)}, the canvas {tuple(canvas.shape)}. Give one for "
                "each position."
            )
        ids, offered = _array(canvas), _array(proposed)
        hidden = self._canvas == PADDING if self._canvas.shape == ids.shape else np.zeros(ids.shape, bool)
        self._follow(np.where(hidden, PADDING, ids))
        state, written = self._state, self._state.track(self._canvas)
        earned = np.minimum((written & (ids != self.mask_id)).sum(axis=1) + _BUDGET_ADVANCE, written.sum(axis=1))
        spent = state.refusals + state.revocations + 1 > self.config.budget * earned
        wanted, logits, self._logits = np.where(hidden, PADDING, offered), self._logits, None
        if logits is not None and logits.shape[:2] == ids.shape:
            wanted = state.without_harmful_edits(self._canvas, wanted, logits)
        begun, self._biased_canvas = self._biased_canvas, None
        if begun is not None and np.array_equal(begun, self._canvas):
            ranks = None if confidence is None else confidence.detach().float().cpu().numpy()
            self._canvas = state.finish_step(Proposal(wanted, confidence=ranks), None, block, final | spent)
        else:  # with no logits for this canvas, only the policy can act
            self._canvas = state.commit(self._canvas, wanted, block, final | spent)
        return torch.as_tensor(np.where(hidden, offered, self._canvas), dtype=canvas.dtype, device=canvas.device)

    @property
    def left(self) -> np.ndarray:
        return self._state.constraints(self._canvas).left

    @property
    def right(self) -> np.ndarray:
        return self._state.constraints(self._canvas).right

    @property
    def commits(self) -> np.ndarray:
        return self._state.commits.copy()

    @property
    def refusals(self) -> np.ndarray:
        return self._state.refusals.copy()

    @property
    def revocations(self) -> np.ndarray:
        return self._state.revocations.copy()

    def _follow(self, canvas: np.ndarray) -> None:
        if len(canvas) != len(self._canvas) or not self._canvas.size or self._is_another(canvas):
            masks = int((canvas == self.mask_id).sum(axis=1).max(initial=0))
            self._begin(len(canvas), self._request.for_likely_length(masks))
        self._canvas = canvas
        self._state.track(canvas)

    def _is_another(self, canvas: np.ndarray) -> bool:
        """Whether the prompt has changed, or all that was written is gone."""
        shared = min(canvas.shape[1], self._canvas.shape[1])
        old, new, written = self._canvas[:, :shared], canvas[:, :shared], self._state.written[:, :shared]
        wiped = (new[written] == self.mask_id).all() and (old[written] != self.mask_id).any()
        return bool(wiped or (old != new)[~written].any())


def _array(canvas: torch.Tensor) -> np.ndarray:
    if not isinstance(canvas, torch.Tensor) or canvas.ndim != 2:
        raise WatermarkError("A canvas is a tensor of token ids, (batch, length). For one text, pass canvas[None].")
    return canvas.to("cpu", torch.long, copy=True).numpy()
