"""A masked diffusion model as its own proxy.

A token's probability depends on which others were committed before it, and the text does not show that order. So the
loop is run again from masks, and each step commits the text's own token where it is likeliest to have been chosen.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from dlm_wm.detect.text.predictions import NO_TOKEN, TOP_TOKENS, Hints, Predictions, ProxyError
from dlm_wm.embed.canvas import PADDING
from dlm_wm.errors import WatermarkError
from dlm_wm.inference.denoiser import Denoiser, network_of
from dlm_wm.inference.shaping import REPEAT_WINDOW, Shaper
from dlm_wm.loading.families import mask_id_of
from dlm_wm.loading.networks import Model
from dlm_wm.proxy import progress
from dlm_wm.proxy.local import OUT_OF_MEMORY, is_chat, opening_of
from dlm_wm.proxy.spellings import same_tokens
from dlm_wm.scheme.vocabulary import Vocabulary

_TOKENS_AT_ONCE = 2048  # in one forward pass
_CONTEXT_BLOCKS, _LEAST_CONTEXT = 4, 32  # the model sees so many blocks of earlier text, and at least so many tokens
_MOST_LOOKAHEAD = 64  # masks after the block
_COLDEST = 0.75  # a colder loop gets its mark from a bias, which acts like a draw at about this temperature
_CANDIDATES = 64  # of each position, from which its chance to outrank another is worked out


class _Block(NamedTuple):
    """One block of one text. Given the text before it, a block can be retraced apart from all the others."""

    context: list[int]  # what the model sees before the block
    recent: np.ndarray  # the tokens that the repeat penalty counts
    tokens: np.ndarray
    lookahead: int
    temperature: float
    start: int  # its place in the text
    found: Predictions  # the whole text's, which retracing fills in


class DiffusionProxy:
    """Retraces the loop that the model's profile describes. That takes as many forward passes as writing did."""

    def __init__(self, model: Model, vocabulary: Vocabulary) -> None:
        self._model, self.vocabulary, self._sampling = model, vocabulary, model.profile.sampling
        self._mask_id = mask_id_of(model.profile, vocabulary)
        self._denoiser = Denoiser(network_of(model), model.profile)

    def predict(
        self, vocabulary: Vocabulary, texts: Sequence[np.ndarray], hints: Sequence[Hints]
    ) -> list[Predictions | ProxyError]:
        return self.retrace(vocabulary, texts, hints, [None] * len(texts))

    def retrace(
        self,
        vocabulary: Vocabulary,
        texts: Sequence[np.ndarray],
        hints: Sequence[Hints],
        true_ranks: Sequence[np.ndarray | None],
    ) -> list[Predictions | ProxyError]:
        """`true_ranks` has the order of a text's commits where that is known, as it is in a benchmark."""
        if not same_tokens(vocabulary, self.vocabulary):
            return [ProxyError("A diffusion model can be a proxy only for keys with its own tokenizer.")] * len(texts)
        results: list[Predictions | ProxyError] = []
        blocks: list[tuple[_Block, np.ndarray | None]] = []
        for ids, each, ranks in zip(texts, hints, true_ranks, strict=True):
            shape = len(ids), TOP_TOKENS
            empty = np.full(len(ids), np.nan), np.full(shape, NO_TOKEN), np.full(shape, -np.inf)
            found = Predictions(*empty, commit_ranks=np.zeros(len(ids), np.int64), tempered=True)
            try:
                blocks += [(block, ranks) for block in self._blocks(ids, each, found)]
                results.append(found)
            except WatermarkError as error:
                results.append(ProxyError(str(error)))
        blocks.sort(key=lambda each: len(each[0].context))  # so that little of a batch is padding
        size = max(1, _TOKENS_AT_ONCE // max((_width(block) for block, _ in blocks), default=1))
        for start in range(0, len(blocks), size):
            progress.report(start / len(blocks))
            try:
                self._retrace_batch(blocks[start : start + size])
            except torch.OutOfMemoryError:
                return [ProxyError(OUT_OF_MEMORY)] * len(texts)
        return results

    def _blocks(self, ids: np.ndarray, hints: Hints, found: Predictions) -> list[_Block]:
        sampling, length = self._sampling, self._sampling.block_length
        opening = opening_of(self._model, hints.prompt, self._mask_id)
        ids = np.where((ids >= 0) & (ids < self.vocabulary.size) & (ids != self._mask_id), ids, 0)
        whole = np.concatenate([np.array(opening, np.int64), ids])
        # A chat's opening stays in view. A plain prompt is only earlier text, apart from its start token.
        kept = len(opening) if is_chat(self._model) else sum(token in self.vocabulary.special for token in opening[:1])
        lookahead = _MOST_LOOKAHEAD if sampling.lookahead < 0 else sampling.lookahead
        reach = max(_LEAST_CONTEXT, _CONTEXT_BLOCKS * length)
        room = max(1, (self._model.window or len(whole) + length + lookahead) - length - lookahead)
        temperature = max(_COLDEST, sampling.temperature if hints.temperature is None else hints.temperature)
        blocks = []
        for start in range(0, len(ids), length):
            at = len(opening) + start
            context = (opening[:kept] + whole[max(kept, at - reach) : at].tolist())[-room:]
            after = min(lookahead, max(0, len(ids) - start - length))
            recent, tokens = whole[max(0, at - REPEAT_WINDOW) : at], ids[start : start + length]
            blocks.append(_Block(context, recent, tokens, after, temperature, start, found))
        return blocks

    @torch.inference_mode()
    def _retrace_batch(self, batch: list[tuple[_Block, np.ndarray | None]]) -> None:
        canvas = np.full((len(batch), max(_width(block) for block, _ in batch)), PADDING)
        undecided = np.zeros(canvas.shape, bool)
        for row, (block, _) in enumerate(batch):
            canvas[row, : _width(block)] = block.context + [self._mask_id] * (len(block.tokens) + block.lookahead)
            undecided[row, len(block.context) :][: len(block.tokens)] = True
        while len(rows := np.flatnonzero(undecided.any(axis=1))):
            parts = self._denoiser(canvas[rows], undecided[rows]).split(undecided[rows].sum(axis=1).tolist())
            for row, logits in zip(rows.tolist(), parts, strict=True):
                block, ranks = batch[row]
                own = slice(len(block.context), len(block.context) + len(block.tokens))
                chosen = self._step(block, canvas[row, own], logits, ranks)
                canvas[row, own][chosen], undecided[row, own][chosen] = block.tokens[chosen], False

    def _step(self, block: _Block, shown: np.ndarray, logits: torch.Tensor, ranks: np.ndarray | None) -> np.ndarray:
        """The places in the block to commit, whose predictions it records. logits: (masks in `shown`, vocabulary)."""
        sampling, places = self._sampling, np.flatnonzero(shown == self._mask_id)
        shape = Shaper(
            sampling.updated(temperature=block.temperature), self.vocabulary, self._mask_id, self._model.end_ids
        )
        logprobs = (shape(logits, np.concatenate([block.recent, shown])) / block.temperature).log_softmax(-1)
        best, tokens = (part.cpu().numpy() for part in logprobs.topk(_CANDIDATES))
        own = logprobs[np.arange(len(places)), block.tokens[places].clip(0, logits.shape[1] - 1)].cpu().numpy()
        order = np.argsort(-own if ranks is None else ranks[block.start + places], kind="stable")
        chosen, waiting = order[: sampling.tokens_per_step], order[sampling.tokens_per_step :]
        rivals = best[waiting] if sampling.remasking == "low_confidence" else best[:0]
        for turn, index in enumerate(chosen):
            at, found = block.start + places[index], block.found
            found.written[at], given_chosen = _given_chosen(own[index], best[index], rivals)
            found.tokens[at], found.logprobs[at] = tokens[index, :TOP_TOKENS], given_chosen[:TOP_TOKENS]
            found.commit_ranks[at] = block.start + len(shown) - len(places) + turn  # type: ignore[index]
        return places[chosen]


def _given_chosen(own: float, best: np.ndarray, rivals: np.ndarray) -> tuple[float, np.ndarray]:
    """The written token's and the best tokens' log-probabilities in the keyed draw at a position that the loop chose.

    That draw is among the tokens that would have outranked what the waiting positions drew. Every token likelier than
    the written one would have, and each other one with some chance. best: (k,). rivals: (waiting positions, k).
    """
    if not np.isfinite(own):
        return own, best
    confidences = np.append(best, own)
    beaten = 1 - (np.exp(rivals)[None] * (rivals[None] > confidences[:, None, None])).sum(axis=2)
    outranks = np.log(beaten.clip(1e-6, 1)).sum(axis=1)
    weights = best + np.minimum(0, outranks[:-1] - outranks[-1])
    total = np.logaddexp.reduce(weights if own >= best[-1] else np.append(weights, own))
    return own - total, weights - total


def _width(block: _Block) -> int:
    return len(block.context) + len(block.tokens) + block.lookahead
