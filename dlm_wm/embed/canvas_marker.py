"""A Marker for a loop that shows its whole canvas at every step, as a NumPy array (batch, length)."""

from collections.abc import Sequence

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING, UNDECIDED, Block, Candidates
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.marker import Marker
from dlm_wm.embed.salts import opening_of
from dlm_wm.embed.tokens import tables_of, to_device
from dlm_wm.scheme.fingerprint import Fingerprint

_UNSETTLED = 32  # columns before the first open one that stay out of the state, since a policy may mask them again


class CanvasMarker:
    """The settled front of each text goes into the marker's state, and the rest is its block.

    The first canvas sets each row's prompt: all that comes before its first mask. What follows the masks is a suffix.

    Attributes:
        payloads: (batch, fragments), what each row carries.
    """

    def __init__(
        self,
        fingerprint: Fingerprint,
        config: EmbedConfig,
        identities: list[int],
        seeds: Sequence[int] | None,
        canvas: np.ndarray,
        written: np.ndarray,
        mask_id: int,
    ) -> None:
        self._fingerprint, self._config, self._mask_id = fingerprint, config, mask_id
        prompts = written.cumsum(axis=1) == 0
        self._starts = prompts.sum(axis=1)
        each_seed: Sequence[int | None] = [None] * len(canvas) if seeds is None else seeds
        self._openings = [
            opening_of(fingerprint, identity, row[prompt], row[~prompt & ~output], seed, 1, config.salt)
            for identity, row, prompt, output, seed in zip(identities, canvas, prompts, written, each_seed, strict=True)
        ]
        self.payloads = np.concatenate([each.payloads for each in self._openings])
        self._marker: Marker | None = None
        self._settled = canvas[:, :0]  # the output that is in the state, with PADDING for all else

    def bias(
        self,
        canvas: np.ndarray,
        written: np.ndarray,
        where: np.ndarray,
        logits: torch.Tensor,
        index: torch.Tensor | None,
        temperature: float,
        threshold: float | None,
        redrawn: bool,
    ) -> Candidates:
        """Bias the logits of the positions in `where`, in place. Returns their candidates, as they were before."""
        marker, block = self._block(canvas, written, where, logits.device, temperature)
        found = marker.candidates(logits, block, index)
        marker.add_bias(logits, found, threshold, redrawn=redrawn)
        return found

    def candidates(
        self, canvas: np.ndarray, written: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float
    ) -> Candidates:
        """The candidates at the positions in `where`."""
        marker, block = self._block(canvas, written, where, logits.device, temperature)
        return marker.candidates(logits, block)

    def holding(self, canvas: np.ndarray, written: np.ndarray, where: np.ndarray, tokens: np.ndarray) -> np.ndarray:
        """How many new pairs would hold with each of the tokens (m, k) at the positions in `where`."""
        assert self._marker is not None, "tokens are biased before they are revisited"
        marker, block = self._block(canvas, written, where, self._marker.device, 0.0)
        classes = tables_of(self._fingerprint, marker.device).classes(to_device(tokens, marker.device))
        return (marker.bias_of(block, classes).held * ((classes >= 0) & (classes[:, :1] >= 0))).cpu().numpy()

    def _block(
        self, canvas: np.ndarray, written: np.ndarray, where: np.ndarray, device: torch.device, temperature: float
    ) -> tuple[Marker, Block]:
        """The marker, brought up to date, and the block that it is to work on."""
        masked, columns = canvas == self._mask_id, np.arange(canvas.shape[1])
        output = np.where(written, canvas, PADDING)
        first_open = int((masked | where).any(axis=0).argmax())
        settled = self._settled.shape[1]
        if self._marker is None or self._marker.device != device:
            self._marker = Marker(self._fingerprint, self._config, len(canvas), device, causal=False, read_back=False)
            settled = -1
        if not 0 <= settled <= first_open or not np.array_equal(output[:, :settled], self._settled):
            for slot, opening in enumerate(self._openings):
                self._marker.start_from(slot, opening, temperature)
            settled = min(int(self._starts.min()), first_open)
        slots, front = torch.arange(len(canvas), device=device), first_open - _UNSETTLED
        if front >= settled + _UNSETTLED // 2:
            self._marker.advance(slots, to_device(output[:, settled:front], device))
            settled = front
        self._settled = output[:, :settled]

        part = slice(settled, columns[(where | (written & ~masked)).any(axis=0)].max(initial=0) + 3)
        tokens = np.where(columns < self._starts[:, None], PADDING, np.where(masked, UNDECIDED, canvas))[:, part]
        arrays = tokens, np.flatnonzero(where[:, part]), written[:, part] & (tokens != PADDING)
        block, places, is_output = (to_device(each, device) for each in arrays)
        return self._marker, self._marker.block_of(slots, block, places, is_output, temperature)
