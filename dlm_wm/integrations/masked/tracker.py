"""Following one thread's calls to a wrapped masked model, from a text's first call to its read-back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from einops import rearrange

from dlm_wm import readback
from dlm_wm.embed.joint_argmax import bias_for_joint_argmax
from dlm_wm.integrations.masked.model_input import ModelInput, is_unconditional
from dlm_wm.integrations.masked.transcript import Transcript
from dlm_wm.integrations.outputs import Answer, tokens_in
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.seeds import seeds_from

_DROPPED_LIMIT = 3  # texts in a row that were shown once and dropped. Fewer may be a caller trying the model out.
_NOT_ONE_TEXT = (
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
    length: int | None = None  # the most tokens that it will write


class LoopTracker:
    """Works out from the model's inputs alone which text a loop is writing, and when it is finished."""

    def __init__(self, request: EmbedRequest, loop_config: LoopConfig) -> None:
        self.request, self.loop_config = request, loop_config
        self.calls = self.biased = 0
        self.open_scopes = 0  # `with` blocks and loop methods. Inside one, we are told when the text ends.
        self.in_method = False
        self._transcript: Transcript | None = None
        self._dropped, self._warned_of_no_masks, self._last_start = 0, False, 0

    def bias_call(self, shown: ModelInput, logits: torch.Tensor) -> None:
        """Bias one call's logits (batch, length, vocabulary) in place."""
        self.calls += 1
        transcript, mask_id = self._transcript, self.loop_config.mask_id
        if transcript and transcript.is_unconditional_call(shown):
            self._bias(transcript, shown, logits, unconditional=True)
            return
        halves = np.split(shown.ids, 2) if len(shown.ids) % 2 == 0 else None
        doubled = transcript and transcript.guided and shown.start and len(shown.ids) == 2 * len(transcript.rows)
        guided = bool(halves and (doubled or is_unconditional(halves[1], halves[0], mask_id)))
        shown = shown.first_half() if guided else shown

        masked = bool((shown.ids == mask_id).any())
        if not masked and not self.biased:
            self._check_mask_id(shown)
        if transcript is None or transcript.mask_id != mask_id or not transcript.is_continued_by(shown):
            if not (masked or shown.cached):  # such as scoring a finished text
                return
            self.finish_text(late=True)
            transcript = self._begin(shown, transcript, logits.device)
        transcript.guided |= guided
        transcript.take(shown, self.loop_config.shifted)
        self._bias(transcript, shown, logits)
        if not self.open_scopes and transcript.ends_now:
            self._read_back(transcript, "texts")

    def finish_text(self, output: Any = None, late: bool = False) -> None:
        """Read the text back. `output`: what the loop returned, if we saw that. `late`: it ended a while ago."""
        transcript, self._transcript = self._transcript, None
        if transcript is None or not transcript.written.any():
            return
        if late and transcript.abandoned:
            self._dropped += 1
            if self._dropped == _DROPPED_LIMIT or (self._dropped > _DROPPED_LIMIT and self.request.strict):
                self.request.warn_or_raise(_NOT_ONE_TEXT)
            return
        self._dropped = 0
        self._read_back(transcript, "texts written earlier" if late else "texts", output)

    def forget(self) -> None:
        self._transcript = None

    def release(self) -> None:
        """The wrapper is gone. An error raised now would reach nobody, so even under `strict` this warns."""
        try:
            if self.calls and not self.biased and not self._warned_of_no_masks:
                self.warn_of_no_masks()
            self.finish_text(late=True)
        except readback.UnmarkedError as error:
            readback.warn_or_raise(str(error))

    def warn_of_no_masks(self, output: Any = None) -> None:
        self._warned_of_no_masks = True
        self.request.warn_or_raise(
            f"The model's input holds no mask token (id {self.loop_config.mask_id}), so nothing is being marked. "
            "If your loop uses another id, pass mask_id to wrap.",
            output,
        )

    def _check_mask_id(self, shown: ModelInput) -> None:
        """Warn of an input with no masks, unless it may be a prompt that is being stored in a cache."""
        # A block that is shown twice is being denoised.
        denoising, self._last_start = not shown.cached or 0 < shown.start == self._last_start, shown.start
        if denoising and not self.open_scopes and (self.request.strict or not self._warned_of_no_masks):
            self.warn_of_no_masks()

    def _begin(self, shown: ModelInput, before: Transcript | None, device: torch.device) -> Transcript:
        seeds = seeds_from(None, len(shown.ids), device) if self.loop_config.temperature else None
        request = self.request.for_length(self.loop_config.length).for_likely_length(
            shown.room(self.loop_config.mask_id)
        )
        self._state = request.new_state(self.loop_config.mask_id, len(shown.ids), "unseen", seeds)
        self._state.threshold = self.loop_config.threshold
        self._last_read: list[list[int]] | None = None
        self._shift: torch.Tensor | None = None
        self._warned = self._separate_guidance = False
        self._transcript = Transcript(shown, self.loop_config.mask_id, self.loop_config.end_ids, before)
        return self._transcript

    def _bias(
        self, transcript: Transcript, shown: ModelInput, logits: torch.Tensor, unconditional: bool = False
    ) -> None:
        """Bias logits (batch, length, vocabulary) in place. Written tokens are defended against the loop's edits."""
        first = shown.start + self.loop_config.shifted
        where = np.zeros_like(transcript.written)
        seen = transcript.rows, slice(first, shown.stop + self.loop_config.shifted)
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
        self._separate_guidance |= unconditional
        joint = not temperature and transcript.fills_at_once
        if logits.is_contiguous() and not (transcript.guided or self._separate_guidance or joint):
            flat = rearrange(logits, "batch length vocabulary -> (batch length) vocabulary")
            self._state.bias_in_place(*arguments, flat, row * logits.shape[1] + column, temperature)
        else:  # guidance mixes two sides' logits, and a shift that both share comes out of the mix unchanged
            shift, plain = self._shift if unconditional else None, logits[row, column]
            if shift is None:
                if joint:
                    biased = bias_for_joint_argmax(self._state, *arguments, plain)
                else:
                    biased = self._state.bias(*arguments, plain, temperature)
                shift = (biased.float() - plain).nan_to_num(0)
            self._shift = shift if self._separate_guidance and not unconditional else None
            for top in range(0, len(logits), len(transcript.rows)):
                logits[top + row, column] = (logits[top + row, column] + shift).to(logits.dtype)
        if not unconditional and transcript.may_end_now:
            open_ = np.flatnonzero(transcript.to_come[rows, columns])
            row, column = places[:, torch.as_tensor(open_, device=logits.device)]
            transcript.guess(rows[open_], columns[open_], logits[row, column].argmax(-1))

    def _read_back(self, transcript: Transcript, which: str, output: Any = None) -> None:
        texts = transcript.texts(tokens_in(output))
        if self._warned or texts == self._last_read:
            return
        answers = [Answer(transcript.prompt(row), tokens) for row, tokens in enumerate(texts)]
        self._last_read, readable = texts, self.request.read_back(answers)
        self._warned = any(each != "key" for each in readable)
        self.request.report(readable, output, which)
