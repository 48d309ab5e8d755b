"""Other watermarks, written from their papers' descriptions, as biases for our sampler."""

from typing import Any

import numpy as np
import torch

from dlm_wm.detect.significance import evidence
from dlm_wm.embed.run import Run

TOP = 50
DIGITS = 16


def quarter(first: np.ndarray, second: np.ndarray | int, size: int = 4) -> np.ndarray:
    """A pseudorandom part for each pair of ids (SplitMix64's mixer). It is a benchmark's hash, not a secret one."""
    x = (np.asarray(first, np.int64) << 24 | second).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ x >> shift) * np.uint64(factor)
    return ((x ^ x >> 31) % size).astype(int)


def distinct_pairs(ids: list[int]) -> np.ndarray:
    return np.unique([ids[:-1], ids[1:]], axis=1)


class Rival(Run):
    def __init__(self, delta: float, fingerprint: Any, identities: list[int], *rest: Any) -> None:
        super().__init__(fingerprint, identities, *rest)
        self.delta = delta


class Expectation(Rival):
    """Gloaguen et al., arXiv 2509.24368: a green list of pairs, rewarded in expectation over both neighbors."""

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
                parts = quarter(others[:, None], own) if place < column else quarter(own, others[:, None])
                shift += self.delta / 2 * (weights @ (parts == 0))
        return logits.scatter_add(1, tokens, torch.as_tensor(shifts))

    @staticmethod
    def read(ids: list[int], identity: int) -> tuple[float, bool | None]:
        green = quarter(*distinct_pairs(ids)) == 0
        return evidence(green.sum(), len(green), 1 / 4), None


class Mpac(Rival):
    """Yoo et al., NAACL 2024: the previous token picks a 2-bit digit, which names the favored quarter."""

    def bias(self, canvas: np.ndarray, where: np.ndarray, logits: torch.Tensor, temperature: float) -> torch.Tensor:
        rows, columns = np.nonzero(where)
        previous, tokens = canvas[rows, columns - 1][:, None], logits.topk(TOP).indices
        digits = np.array(self.identities)[rows, None] >> 2 * self.place(previous) & 3
        favored = (quarter(previous, tokens.numpy()) == digits) & (previous != self.mask_id)
        return logits.scatter_add(1, tokens, torch.as_tensor(favored) * float(self.delta))

    @staticmethod
    def place(previous: np.ndarray) -> np.ndarray:
        return quarter(previous, 2**24 - 1, DIGITS)

    @classmethod
    def read(cls, ids: list[int], identity: int) -> tuple[float, bool | None]:
        """Any right majority counts as exact, with no test of significance. Ours must also pass one."""
        first, second = distinct_pairs(ids)
        votes, digits = np.zeros((DIGITS, 4), int), identity >> 2 * np.arange(DIGITS) & 3
        np.add.at(votes, (cls.place(first), quarter(first, second)), 1)
        return evidence(votes[range(DIGITS), digits].sum(), len(first), 1 / 4), bool((votes.argmax(1) == digits).all())
