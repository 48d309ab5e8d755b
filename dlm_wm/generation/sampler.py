"""Our own masked-diffusion loop: block by block, the most confident masks first."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING
from dlm_wm.embed.denoising import DenoisingState, Step
from dlm_wm.embed.logits import draw
from dlm_wm.embed.schedule import Schedule, extra_steps
from dlm_wm.generation.regret import fair_regret, regret_of
from dlm_wm.inference.shaping import Shaper
from dlm_wm.integrations.outputs import Answer
from dlm_wm.integrations.seeds import seeds_of_rows
from dlm_wm.loading.profiles import Sampling


@dataclass(frozen=True)
class Sampled:
    """What a loop wrote for one batch. Each field has an entry for each row."""

    tokens: list[list[int]]
    forward_passes: np.ndarray
    regrets: list[list[float]] | None = None
    fair_regrets: list[list[float]] | None = None
    answers: list[Answer] | None = None  # what to read back, if the loop knows more than the tokens


class Sampler:
    """Writes one batch. Prompts are padded on the left, so that all rows fill the same columns."""

    def __init__(
        self,
        denoiser: Callable[[np.ndarray, np.ndarray], torch.Tensor],
        state: DenoisingState,
        sampling: Sampling,
        end_ids: tuple[int, ...],
        prompts: list[list[int]],
        suffixes: list[list[int]],
        generators: list[np.random.Generator],
    ) -> None:
        self._denoiser, self._state, self._sampling = denoiser, state, sampling
        state.threshold = state.config.threshold or 1.0  # this loop commits a fixed number of tokens
        state.ranking = "other" if sampling.remasking == "random" else "drawn"
        state.seeds = seeds_of_rows(generators) if sampling.temperature else None
        self._end_ids, self._generators = end_ids, generators
        self._shape = Shaper(sampling, state.fingerprint.vocabulary, state.mask_id, end_ids)
        start, tail = max(map(len, prompts)), max(map(len, suffixes))
        self._gap = slice(start, start + sampling.length)
        self._canvas = np.full((len(prompts), self._gap.stop + tail), PADDING)
        for row, prompt, suffix in zip(self._canvas, prompts, suffixes, strict=True):
            whole = prompt + [state.mask_id] * sampling.length + suffix
            row[start - len(prompt) :][: len(whole)] = whole
        self._lookahead = self._canvas.shape[1] if tail or sampling.lookahead < 0 else sampling.lookahead
        self._passes = np.zeros(len(prompts), int)
        self._regrets, self._fair_regrets = np.zeros((2, *self._canvas.shape))
        self._cached_logits: dict[int, tuple[bytes, torch.Tensor]] = {}

    @torch.inference_mode()
    def sample(self, on_step: Callable[[Step], None] | None = None) -> Sampled:
        """`on_step` sees each step, cut to the positions that are being written."""
        sampling, gap, steps_before = self._sampling, self._gap, 0
        for start in range(gap.start, gap.stop, sampling.block_length):
            block = slice(start, min(start + sampling.block_length, gap.stop))
            steps = -(-(block.stop - block.start) // sampling.tokens_per_step)
            extra = extra_steps(self._state.config.budget, steps_before, steps)
            schedule = Schedule(steps, sampling.tokens_per_step, extra)
            steps_before += steps
            while self._unfinished(block):
                self._step(block, schedule)
                if on_step and self._state.step:
                    on_step(Step(*(part[:, gap] for part in vars(self._state.step).values())))
            ended = np.isin(self._canvas[:, gap], self._end_ids).cumsum(axis=1) > 0
            self._canvas[:, gap][ended] = PADDING
        kept = self._canvas[:, gap] != PADDING
        tokens, regrets, fair_regrets = (
            [row[own].tolist() for row, own in zip(each[:, gap], kept, strict=True)]
            for each in (self._canvas, self._regrets, self._fair_regrets)
        )
        return Sampled(tokens, self._passes, regrets, fair_regrets)

    def _unfinished(self, block: slice) -> bool:
        """Whether the block needs another step. A revisited token can wait for the next block's first step."""
        masked = self._canvas == self._state.mask_id
        return bool(
            (masked if block.stop == self._gap.stop else (masked & ~self._state.due(self._canvas))[:, block]).any()
        )

    def _step(self, block: slice, schedule: Schedule) -> None:
        state, sampling, canvas = self._state, self._sampling, self._canvas
        reach = slice(self._gap.start, block.stop) if state.policy.revisits else block
        where = np.zeros(canvas.shape, bool)
        where[:, reach] = canvas[:, reach] == state.mask_id
        # The mask after the block is not filled yet, but its likely colors guide the block's last token.
        if self._lookahead and block.stop < self._gap.stop:
            where[:, block.stop] = where.any(axis=1) & (canvas[:, block.stop] == state.mask_id)

        logits = self._logits(block, where)
        biased, uniforms = state.begin_step(canvas, where, logits, sampling.temperature), self._uniforms(where)
        proposal, unmarked = state.draw(uniforms), None
        if sampling.remasking == "random":
            ranks = np.zeros(canvas.shape)
            ranks[where] = self._uniforms(where)
            proposal = replace(proposal, confidence=ranks)
        elif sampling.temperature:
            unmarked = proposal.confidence if biased is logits else self._confidence(where, logits, uniforms)
        self._canvas = state.finish_step(proposal, schedule, reach)
        self._note_regrets(where, logits, unmarked, reach)

    def _confidence(self, where: np.ndarray, logits: torch.Tensor, uniforms: np.ndarray) -> np.ndarray:
        """(batch, length): the probability of the token that each position draws from these logits."""
        confidence = np.zeros(where.shape)
        confidence[where] = draw(logits, self._sampling.temperature, uniforms)[1]
        return confidence

    def _note_regrets(self, where: np.ndarray, logits: torch.Tensor, unmarked: np.ndarray | None, reach: slice) -> None:
        """For the positions in `where` that this step has filled. `unmarked` is what a fair loop would rank by."""
        masked, device = self._canvas == self._state.mask_id, logits.device
        filled, rival = where & ~masked, None
        if unmarked is not None:
            best_loser = (unmarked * masked)[:, reach].max(axis=1)
            rival = torch.as_tensor(best_loser[np.nonzero(filled)[0]].astype(np.float32), device=device)
        own = logits[torch.as_tensor(np.flatnonzero(filled[where]), device=device)]
        tokens = torch.as_tensor(self._canvas[filled], device=device)
        both = torch.stack([regret_of(own, tokens), fair_regret(own, self._sampling.temperature, rival)])
        self._regrets[filled], self._fair_regrets[filled] = both.cpu().numpy()

    def _uniforms(self, where: np.ndarray) -> np.ndarray:
        """Each row has a generator of its own, so that its text does not depend on the rest of the batch."""
        return np.concatenate([rng.random(n) for rng, n in zip(self._generators, where.sum(axis=1), strict=True)])

    def _logits(self, block: slice, where: np.ndarray) -> torch.Tensor:
        """(n, vocabulary), shaped. A row that a refusal left unchanged needs no new forward pass."""
        visible = slice(0, block.stop + self._lookahead)
        canvas, where = self._canvas[:, visible], where[:, visible]
        seen = {int(row): canvas[row].tobytes() + where[row].tobytes() for row in np.flatnonzero(where.any(axis=1))}
        if changed := [
            row for row in seen if row not in self._cached_logits or self._cached_logits[row][0] != seen[row]
        ]:
            self._passes[changed] += 1
            parts = self._denoiser(canvas[changed], where[changed]).split(where[changed].sum(axis=1).tolist())
            for row, logits in zip(changed, parts, strict=True):
                self._cached_logits[row] = seen[row], self._shape(logits, canvas[row, : block.stop])
        return torch.cat([self._cached_logits[row][1] for row in seen])
