"""Other watermarks, written from their papers' descriptions."""

import math
from typing import Any

import numpy as np
import torch
from scipy import stats

from dlm_wm.embed.denoising import DenoisingState
from dlm_wm.scheme.graded import mix

TOP = 50
DIGITS = 16


def hashed(first: np.ndarray, second: np.ndarray | int) -> np.ndarray:
    """A pseudorandom uint64 for each pair of numbers. It is a benchmark's hash, not a secret one."""
    first, second = np.atleast_1d(first).astype(np.uint64), np.atleast_1d(second).astype(np.uint64)
    return mix(mix(first + np.uint64(0x9E3779B97F4A7C15)) ^ second)


def part_of(first: np.ndarray, second: np.ndarray | int, size: int = 4) -> np.ndarray:
    return (hashed(first, second) % size).astype(int)


def distinct_pairs(ids: list[int]) -> np.ndarray:
    return np.unique([ids[:-1], ids[1:]], axis=1)


def evidence(hits: int, trials: int, chance: float) -> float:
    return float(-stats.binom.logsf(hits - 1, trials, chance) / math.log(2))


class GumbelDraws:
    """Aaronson's keyed draw for a causal model, as vLLM documents its own. It carries no identity.

    The tokens before a position seed its noise. A context that has come before gets unkeyed noise.
    """

    def __init__(self, temperature: float, width: int = 4) -> None:
        self.temperature, self.width = temperature, width

    def draw(self, written: list[int], logits: torch.Tensor, generator: np.random.Generator) -> int:
        """The token after `written`, from logits (vocabulary,)."""
        *earlier, context = self._contexts(written)
        tokens = np.arange(len(logits))
        uniforms = generator.random(len(tokens)) if context in earlier else self._uniforms(context, tokens)
        return int(np.argmax(logits.float().cpu().numpy() / self.temperature - np.log(-np.log(uniforms))))

    def evidence(self, ids: list[int], identity: int) -> float:
        """The scores -ln(1 - u) of unmarked text add up to a Gamma variable."""
        first_uses = dict(reversed(list(zip(self._contexts(ids), ids, strict=False))))
        scores = -np.log1p(-self._uniforms(np.array(list(first_uses), np.uint64), np.array(list(first_uses.values()))))
        return float(-stats.gamma.logsf(scores.sum(), len(scores)) / math.log(2)) if ids else 0.0

    def _contexts(self, ids: list[int]) -> list[int]:
        """A hash of the context of each token, and last of the token to come."""
        padded, contexts = np.array([0] * self.width + ids), np.zeros(len(ids) + 1, np.uint64)
        for offset in range(self.width):
            contexts = hashed(contexts, padded[offset : offset + len(contexts)])
        return contexts.tolist()

    @staticmethod
    def _uniforms(contexts: np.ndarray | int, tokens: np.ndarray) -> np.ndarray:
        return ((hashed(np.asarray(contexts, np.uint64), tokens) >> np.uint64(12)) + 0.5) / 2**52


class Rival(DenoisingState):
    """Our masked sampler's state with our mark turned off, and another bias of `delta` in its place."""

    def __init__(self, delta: float, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.delta = delta

    def begin_step(
        self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, *rest: Any, **options: Any
    ) -> Any:
        return super().begin_step(canvas, where, self.biased(canvas, where, logits), *rest, **options)

    def biased(self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor) -> torch.Tensor:
        """The logits (n, vocabulary) of the positions `where` of the canvas (batch, length), with the bias."""
        raise NotImplementedError


class Expectation(Rival):
    """Gloaguen et al., arXiv 2509.24368: a green list of pairs, rewarded in expectation over both neighbors."""

    def __init__(self, *arguments: Any, parts: int, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.parts = parts  # one of them is green

    def biased(self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor) -> torch.Tensor:
        scores, tokens = logits.topk(TOP)
        beliefs = dict(
            zip(
                zip(*np.nonzero(where), strict=True),
                zip(tokens.cpu().numpy(), scores.softmax(-1).cpu().numpy(), strict=True),
                strict=True,
            )
        )
        shifts = np.zeros(tokens.shape, np.float32)
        for shift, ((row, column), (own, _)) in zip(shifts, beliefs.items(), strict=True):
            for place in (column - 1, column + 1):
                if (row, place) in beliefs:
                    others, weights = beliefs[row, place]
                elif place < canvas.shape[1] and canvas[row, place] != self.mask_id:
                    others, weights = canvas[row, place : place + 1], np.ones(1)
                else:
                    continue
                pairs = (others[:, None], own) if place < column else (own, others[:, None])
                shift += self.delta * (weights @ (part_of(*pairs, self.parts) == 0))
        return logits.scatter_add(1, tokens, logits.new_tensor(shifts))

    def evidence(self, ids: list[int], identity: int) -> float:
        first, second = distinct_pairs(ids)
        return evidence((part_of(first, second, self.parts) == 0).sum(), len(first), 1 / self.parts)


class Mpac(Rival):
    """Yoo et al., NAACL 2024: the previous token picks a 2-bit digit, which names the favored quarter."""

    def biased(self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor) -> torch.Tensor:
        rows, columns = np.nonzero(where)
        previous, tokens = canvas[rows, columns - 1][:, None], logits.topk(TOP).indices
        digits = np.array(self.identities)[rows, None] >> 2 * self.place(previous) & 3
        favored = (part_of(previous, tokens.cpu().numpy()) == digits) & (previous != self.mask_id)
        return logits.scatter_add(1, tokens, logits.new_tensor(favored * self.delta))

    @staticmethod
    def place(previous: np.ndarray) -> np.ndarray:
        return part_of(previous, 2**24 - 1, DIGITS)

    def evidence(self, ids: list[int], identity: int) -> float:
        first, second = distinct_pairs(ids)
        return evidence((part_of(first, second) == identity >> 2 * self.place(first) & 3).sum(), len(first), 1 / 4)
