"""Keeping a Marker in step with the `input_ids` of a causal loop."""

from collections.abc import Sequence

import numpy as np
import torch

from dlm_wm.embed.marker import Marker
from dlm_wm.embed.salts import opening_of
from dlm_wm.embed.tokens import tables_of
from dlm_wm.integrations.outputs import Answer
from dlm_wm.integrations.request import EmbedRequest
from dlm_wm.integrations.seeds import seed_of
from dlm_wm.integrations.transformers.call import GenerateCall

_SAMPLED_BEAM_LEAD = 5.0  # nats by which the key's choice leads, in a search that would otherwise draw past it


class CausalBatch:
    """One batch that a causal model writes. Its texts grow, go back after a refused draft, or change rows as beams.

    While they only grow, nothing is copied to the host after the prompts, and a step costs the same at any length.

    Attributes:
        start: the prompts' length, with padding.
    """

    def __init__(
        self,
        request: EmbedRequest,
        identities: list[int],
        call: GenerateCall,
        input_ids: torch.Tensor,
        seeds: Sequence[int],
        device: torch.device,
    ) -> None:
        """input_ids: (batch, start), the prompts. `device` is the logits'."""
        rows, self.start = input_ids.shape
        self.identities, self.call, self._rows_move = identities, call, call.beams
        self._marker = marker = Marker(request.fingerprint, request.config, rows, device)
        each = zip(identities, call.prompts(input_ids), call.sources(rows), _salt_seeds(call, seeds), strict=True)
        self._openings = [
            opening_of(request.fingerprint, identity, prompt, source, seed, marker.salts, request.config.salt)
            for identity, prompt, source, seed in each
        ]
        self._tokens = tables_of(request.fingerprint, marker.device)
        self._prompts, self._slots = input_ids.clone(), torch.arange(rows, device=device)
        self._model_evidence: dict[int, torch.Tensor] = {}  # (batch,) for each place of the output
        self._checkpoint: tuple[torch.Tensor, list[torch.Tensor]] | None = None
        self._output: torch.Tensor  # (batch, length): what the marker's state holds
        self._same_opening: torch.Tensor | None = None
        self._restart()

    def is_continued_by(self, input_ids: torch.Tensor) -> bool:
        """For a loop that does not say when it begins another batch. `input_ids` is (batch, length)."""
        output, held = input_ids[:, self.start :].to(self._slots.device), self._output
        if len(output) != len(held) or not 0 < output.shape[1] <= held.shape[1] + 1:
            return False
        if not torch.equal(input_ids[:, : self.start], self._prompts):
            return False
        if torch.equal(output[:, :-1], held[:, : output.shape[1] - 1]):
            return True
        self._rows_move = output.shape[1] > held.shape[1]
        return self._rows_move

    def mark(self, input_ids: torch.Tensor, scores: torch.Tensor, scaled: bool = False) -> torch.Tensor:
        """A marked copy of the scores (batch, vocabulary) for the token after `input_ids` (batch, length).

        scaled: whether the scores are already divided by the temperature.
        """
        self._follow(input_ids[:, self.start :].to(self._slots.device))
        marked = scores.detach().clone()
        evidence = self._marker.mark_next(marked, self._slots, scaled=scaled)
        if evidence is not None:
            self._model_evidence[self._output.shape[1]] = evidence
        return self._for_beams(scores, marked, evidence) if self.call.beams else marked

    def answers(self, outputs: Sequence[list[int]]) -> tuple[list[Answer], list[int]]:
        """What to read back, and under which identities. A beam search returns only some rows of each prompt."""
        rows = [row * len(self.identities) // len(outputs) for row in range(len(outputs))]
        totals = None
        if self._model_evidence and not self._rows_move:
            steps = torch.stack([each for _, each in sorted(self._model_evidence.items())], dim=1)
            totals = np.pad(steps.cpu().numpy().cumsum(axis=1), ((0, 0), (1, 0)))
        answers = []
        for row, tokens in zip(rows, outputs, strict=True):
            # The loop goes on calling us for a row that has ended, so only the steps of its text count.
            evidence = None if totals is None else max(0.0, float(totals[row, : len(tokens) + 1][-1]))
            opening = self._openings[row]
            answers.append(Answer(opening.prompt, [*opening.answer.tolist(), *tokens], evidence))
        return answers, [self.identities[row] for row in rows]

    def _for_beams(self, scores: torch.Tensor, marked: torch.Tensor, evidence: torch.Tensor | None) -> torch.Tensor:
        """The marked scores (batch, vocabulary), with the words lowered until the best has the model's best score.

        A bias would add to a beam's score with every word, so that the longest answer would win.
        evidence: (batch,), which is 0 where the key had no say.
        """
        top = marked.amax(1, keepdim=True)
        excess = (top - scores.amax(1, keepdim=True)).nan_to_num(0)
        if self.call.sampled_beams and evidence is not None:
            excess = excess + _SAMPLED_BEAM_LEAD * ((evidence != 0)[:, None] & (marked < top))
        words = self._tokens.classes(torch.arange(scores.shape[1], device=scores.device)) >= 0
        return torch.where(words, marked - excess, scores)

    def _follow(self, output: torch.Tensor) -> None:
        """Bring the marker's state to `output` (batch, length)."""
        length, held = output.shape[1], self._output.shape[1]
        went_back = 0 < held >= length
        if went_back:
            self._go_back(output)
        elif self._rows_move and held:
            self._move_rows(output[:, :held])
        self._marker.advance(self._slots, output[:, self._output.shape[1] :])
        # A beam search reorders its tensor in place. Other loops make a new one, or only add to it.
        self._output = output.clone() if self._rows_move or went_back else output
        if went_back:  # to text that is final, so the next refused draft need not go further
            self._checkpoint = self._output, [each.clone() for each in self._marker.tensors]

    def _go_back(self, output: torch.Tensor) -> None:
        if self._checkpoint is None or not torch.equal(output[:, : self._checkpoint[0].shape[1]], self._checkpoint[0]):
            self._restart()
            return
        self._output, saved = self._checkpoint
        for tensor, kept in zip(self._marker.tensors, saved, strict=True):
            tensor.copy_(kept)

    def _move_rows(self, output: torch.Tensor) -> None:
        """Give each row the state of the row that held its text one step ago."""
        if self._same_opening is None:
            keys = [[None if part is None else part.tobytes() for part in each] for each in self._openings]
            groups = torch.tensor([keys.index(key) for key in keys], device=output.device)
            self._same_opening = groups[:, None] == groups
        parents = (output[:, None] == self._output).all(2) & self._same_opening
        if bool(parents.any(1).all()):
            self._marker.copy(parents.int().argmax(1), self._slots)
        else:
            self._restart()

    def _restart(self) -> None:
        horizon = max(self.call.max_length - self.start, 1) if self.call.max_length else None
        for slot, opening in enumerate(self._openings):
            self._marker.start_from(slot, opening, self.call.temperature, horizon)
        self._output = self._slots.new_zeros(len(self._slots), 0)


def _salt_seeds(call: GenerateCall, seeds: Sequence[int]) -> list[int | None]:
    """What each row's salt depends on, besides its tokens."""
    features = call.feature_seeds(len(seeds))
    if not call.temperature:
        return features
    return [seed if other is None else seed_of(seed, other) for seed, other in zip(seeds, features, strict=True)]
