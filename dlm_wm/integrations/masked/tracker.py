"""One thread's calls to a wrapped masked model: biasing each, and reading each text back when it is finished."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from dlm_wm import readback
from dlm_wm.embed.joint_argmax import bias_for_joint_argmax
from dlm_wm.integrations.masked.transcript import Transcript
from dlm_wm.integrations.masked.windows import Window, is_unconditional
from dlm_wm.integrations.request import EmbedRequest

_LOST_AFTER = 3  # texts in a row that were shown once and dropped. Fewer may be a caller trying the model out.
_LOST = (
    "The calls to this model do not continue one text, so the mark cannot be kept up. Give each text a wrapper of its "
    "own and show it the whole canvas or a cache, or use wm.hook in this loop."
)


@dataclass(frozen=True)
class LoopConfig:
    """What the wrapper takes the loop to do."""

    mask_id: int
    end_ids: tuple[int, ...]
    shifted: bool
    temperature: float
    threshold: float | None


class LoopTracker:
    def __init__(self, order: EmbedRequest, loop_config: LoopConfig) -> None:
        self.order, self.loop_config = order, loop_config
        self.calls = self.biased = 0
        self.awaited = 0  # open `with` blocks and loop methods: their end is the text's, so it need not be foreseen
        self.in_method = False
        self._transcript: Transcript | None = None
        self._dropped, self._told_of_masks, self._last_start = 0, False, 0

    def see(self, window: Window, logits: torch.Tensor) -> None:
        """Bias one call's logits (batch, length, vocabulary) in place."""
        self.calls += 1
        transcript, mask_id = self._transcript, self.loop_config.mask_id
        if transcript and transcript.is_mirrored_by(window):
            self._bias(transcript, window, logits, mirror=True)
            return
        halves = np.split(window.ids, 2) if len(window.ids) % 2 == 0 else None
        doubled = transcript and transcript.guided and window.start and len(window.ids) == 2 * len(transcript.rows)
        guided = bool(halves and (doubled or is_unconditional(halves[1], halves[0], mask_id)))
        window = window.first_half() if guided else window

        masked = bool((window.ids == mask_id).any())
        if not masked and not self.biased:
            self._doubt_the_mask(window)
        if transcript is None or transcript.mask_id != mask_id or not transcript.goes_on_in(window):
            if not (masked or window.cached):  # such as scoring a finished text
                return
            self.settle(late=True)
            transcript = self._begin(window, transcript)
        transcript.guided |= guided
        transcript.take(window, self.loop_config.shifted)
        self._bias(transcript, window, logits)
        if not self.awaited and transcript.ends_now:
            self._judge(transcript.texts(), "texts")

    def settle(self, output: Any = None, late: bool = False) -> None:
        """The loop is done with its text. `output` is what it returned, if we saw that."""
        transcript, self._transcript = self._transcript, None
        if transcript is None or not transcript.written.any():
            return
        if late and transcript.abandoned:
            self._dropped += 1
            if self._dropped == _LOST_AFTER or (self._dropped > _LOST_AFTER and self.order.strict):
                self.order.warn_or_raise(_LOST)
            return
        self._dropped = 0
        self._judge(transcript.texts(tokens_in(output)), "texts written earlier" if late else "texts", output)

    def forget(self) -> None:
        self._transcript = None

    def release(self) -> None:
        """The wrapper is gone. An error raised now would reach nobody, so even under `strict` this warns."""
        try:
            if self.calls and not self.biased and not self._told_of_masks:
                self.tell_of_masks()
            self.settle(late=True)
        except readback.UnmarkedError as error:
            readback.warn_or_raise(str(error))

    def tell_of_masks(self, output: Any = None) -> None:
        self._told_of_masks = True
        self.order.warn_or_raise(
            f"The model's input holds no mask token (id {self.loop_config.mask_id}), so nothing is being marked. If your "
            "loop uses another id, pass mask_id to wrap.",
            output,
        )

    def _doubt_the_mask(self, window: Window) -> None:
        """A prompt is stored in a cache with no masks. A block that is shown twice is being denoised."""
        denoising, self._last_start = not window.cached or 0 < window.start == self._last_start, window.start
        if denoising and not self.awaited and (self.order.strict or not self._told_of_masks):
            self.tell_of_masks()

    def _begin(self, window: Window, before: Transcript | None) -> Transcript:
        self._run = self.order.run(self.loop_config.mask_id, len(window.ids))
        self._run.threshold = self.loop_config.threshold
        self._judged: list[list[int]] | None = None
        self._shift: torch.Tensor | None = None
        self._told = self._mirrored = False
        self._transcript = Transcript(window, self.loop_config.mask_id, self.loop_config.end_ids, before)
        return self._transcript

    def _bias(self, transcript: Transcript, window: Window, logits: torch.Tensor, mirror: bool = False) -> None:
        """Written tokens go in too, to be defended against a loop that edits them."""
        first = window.start + self.loop_config.shifted
        where = np.zeros_like(transcript.written)
        seen = transcript.rows, slice(first, window.stop + self.loop_config.shifted)
        where[seen] = transcript.written[seen]
        if not where.any():
            return
        self.biased += 1
        rows, columns = np.nonzero(where)
        places = torch.as_tensor(
            np.stack([np.searchsorted(transcript.rows, rows), columns - first]), device=logits.device
        )
        row, column = places
        arguments, temperature = (transcript.canvas, where), self.loop_config.temperature
        self._mirrored |= mirror
        together = not temperature and transcript.fills_at_once
        if logits.is_contiguous() and not (transcript.guided or self._mirrored or together):
            self._run.bias_in_place(*arguments, logits.flatten(0, 1), row * logits.shape[1] + column, temperature)
        else:  # the same shift on both sides of guidance survives any scale unchanged
            shift, plain = self._shift if mirror else None, logits[row, column]
            if shift is None:
                if together:
                    biased = bias_for_joint_argmax(self._run, *arguments, plain)
                else:
                    biased = self._run.bias(*arguments, plain, temperature)
                shift = (biased.float() - plain).nan_to_num(0)
            self._shift = shift if self._mirrored and not mirror else None
            for top in range(0, len(logits), len(transcript.rows)):
                logits[top + row, column] = (logits[top + row, column] + shift).to(logits.dtype)
        if not mirror and transcript.may_end_now:
            open_ = np.flatnonzero(transcript.to_come[rows, columns])
            row, column = places[:, torch.as_tensor(open_, device=logits.device)]
            transcript.guess(rows[open_], columns[open_], logits[row, column].argmax(-1))

    def _judge(self, texts: list[list[int]], which: str, output: Any = None) -> None:
        if self._told or texts == self._judged:
            return
        self._judged, verified = texts, self.order.verify(texts)
        if not all(verified):
            self._told = True
            self.order.warn_or_raise(readback.unreadable(verified, which), output, verified)


def tokens_in(output: Any) -> torch.Tensor | None:
    """The token ids (batch, length) in what a loop returned."""
    output = getattr(output, "sequences", output)
    output = output[0] if isinstance(output, tuple) and output else output
    return output if isinstance(output, torch.Tensor) and output.ndim == 2 and not output.is_floating_point() else None
