"""Other watermarks, written from their papers' descriptions, as biases for our sampler."""

from typing import Any

import numpy as np
import torch

from dlm_wm.detect.significance import evidence
from dlm_wm.embed.denoising import DenoisingState

TOP = 50
DIGITS = 16


def part_of(first: np.ndarray, second: np.ndarray | int, size: int = 4) -> np.ndarray:
    """A pseudorandom part for each pair of ids (SplitMix64's mixer). It is a benchmark's hash, not a secret one."""
    x = (np.asarray(first, np.int64) << 24 | second).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ x >> shift) * np.uint64(factor)
    return ((x ^ x >> 31) % size).astype(int)


def distinct_pairs(ids: list[int]) -> np.ndarray:
    return np.unique([ids[:-1], ids[1:]], axis=1)


class Rival(DenoisingState):
    def __init__(self, delta: float, fingerprint: Any, identities: list[int], *rest: Any) -> None:
        super().__init__(fingerprint, identities, *rest)
        self.delta = delta

    def mend(self, canvas: np.ndarray, proposed: np.ndarray, *rest: Any) -> np.ndarray:
        return proposed


class Expectation(Rival):
    """Gloaguen et al., arXiv 2509.24368: a green list of pairs, rewarded in expectation over both neighbors."""

    def __init__(self, *arguments: Any, parts: int) -> None:
        super().__init__(*arguments)
        self.parts = parts  # one of them is green

    def bias(self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float) -> torch.Tensor:
        scores, tokens = logits.topk(TOP)
        beliefs = dict(
            zip(
                zip(*np.nonzero(where), strict=True),
                zip(tokens.numpy(), scores.softmax(-1).numpy(), strict=True),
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
        return logits.scatter_add(1, tokens, torch.as_tensor(shifts))

    def evidence(self, ids: list[int], identity: int) -> float:
        first, second = distinct_pairs(ids)
        return evidence((part_of(first, second, self.parts) == 0).sum(), len(first), 1 / self.parts)


class Mpac(Rival):
    """Yoo et al., NAACL 2024: the previous token picks a 2-bit digit, which names the favored quarter."""

    def bias(self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float) -> torch.Tensor:
        rows, columns = np.nonzero(where)
        previous, tokens = canvas[rows, columns - 1][:, None], logits.topk(TOP).indices
        digits = np.array(self.identities)[rows, None] >> 2 * self.place(previous) & 3
        favored = (part_of(previous, tokens.numpy()) == digits) & (previous != self.mask_id)
        return logits.scatter_add(1, tokens, torch.as_tensor(favored) * float(self.delta))

    @staticmethod
    def place(previous: np.ndarray) -> np.ndarray:
        return part_of(previous, 2**24 - 1, DIGITS)

    def evidence(self, ids: list[int], identity: int) -> float:
        first, second = distinct_pairs(ids)
        return evidence((part_of(first, second) == identity >> 2 * self.place(first) & 3).sum(), len(first), 1 / 4)
