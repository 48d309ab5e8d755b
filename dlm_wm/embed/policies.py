"""Commit policies, as pure functions of constraint states. The hook and the paper's simulation call the same ones."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

LOCK_AFTER = 3  # steps for which a token's sides must hold before the hybrid policy locks it


class State(IntEnum):
    """Of a pair of neighboring tokens. It is OPEN while one of them is still masked."""

    OPEN = 0
    HOLDS = 1
    FAILS = 2


class Decision(NamedTuple):
    """For each proposed position: keep it, and re-mask which neighbor?"""

    commit: np.ndarray
    revoke_left: np.ndarray
    revoke_right: np.ndarray


def none(left: np.ndarray, right: np.ndarray) -> Decision:
    """Commit everything."""
    never = np.zeros(left.shape, bool)
    return Decision(~never, never, never)


def basic(left: np.ndarray, right: np.ndarray) -> Decision:
    """Refuse a token whose pair with its left neighbor fails."""
    return none(left, right)._replace(commit=left != State.FAILS)


def refined(left: np.ndarray, right: np.ndarray) -> Decision:
    """Commit a token if one of its pairs holds or both are open, and revoke a neighbor whose pair then fails."""
    commit = (left == State.HOLDS) | (right == State.HOLDS) | ((left == State.OPEN) & (right == State.OPEN))
    return Decision(commit, commit & (left == State.FAILS), commit & (right == State.FAILS))


def frontier(masked: np.ndarray) -> np.ndarray:
    """Sliding's choice of positions: masks next to committed text. A canvas with no text starts at its left edge."""
    beside = np.zeros_like(masked)
    beside[:, 1:] |= ~masked[:, :-1]
    beside[:, :-1] |= ~masked[:, 1:]
    beside[:, 0] |= masked.all(axis=1)
    return masked & beside


def age(held_for: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Hybrid's count of the steps for which each token's closed sides have held. At LOCK_AFTER it stays for good."""
    holding = (left != State.FAILS) & (right != State.FAILS) & ((left == State.HOLDS) | (right == State.HOLDS))
    return np.where(held_for >= LOCK_AFTER, held_for, (held_for + 1) * holding)


def reopen(left: np.ndarray, movable: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """Hybrid's repair of a full block: re-mask one token of each failing pair, the second if it can move."""
    failing = left == State.FAILS
    return (failing & movable) | (pointed_at(failing & ~movable, previous) & movable)


def pointed_at(sources: np.ndarray, neighbor: np.ndarray) -> np.ndarray:
    """The neighbors of `sources`, where `neighbor` holds each position's neighbor's column, or -1."""
    targets = np.zeros_like(sources)
    rows, columns = np.nonzero(sources & (neighbor >= 0))
    targets[rows, neighbor[rows, columns]] = True
    return targets


@dataclass(frozen=True)
class Policy:
    """A rule from the States of each position's left and right pair, (batch, length), to a Decision."""

    rule: Callable[[np.ndarray, np.ndarray], Decision]
    slides: bool = False  # the scheduler may only choose from `frontier`
    locks: bool = False  # `age` and `reopen` apply
    revisits: bool = False  # it looks at the candidates, through Revisits


POLICIES = {
    "none": Policy(none),
    "basic": Policy(basic),
    "refined": Policy(refined),
    "sliding": Policy(refined, slides=True),
    "hybrid": Policy(refined, locks=True),
    "revisit": Policy(none, revisits=True),
}
