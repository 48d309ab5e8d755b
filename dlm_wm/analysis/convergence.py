"""The paper's coin-flip model of the commit policies: a left side holds with probability ε, a right side with ½."""

import numpy as np
from scipy import stats

from dlm_wm.analysis.paper import least
from dlm_wm.embed import policies
from dlm_wm.embed.policies import POLICIES, Policy, State
from dlm_wm.errors import check_choice, check_integer, check_number

EPSILON = 0.75


def basic_iterations(tokens: int, confidence: float, epsilon: float = EPSILON) -> int:
    return least(lambda t: (1 - (1 - epsilon) ** t) ** (tokens - 1) >= confidence)


def sliding_iterations(tokens: int, confidence: float) -> int:
    return least(lambda t: stats.binom.sf(tokens - 2, t, 0.5) >= confidence)


def simulate(policy: str, tokens: int, epsilon: float = EPSILON, trials: int = 4000, seed: int = 0) -> np.ndarray:
    """(iterations, trials): the tokens still uncommitted after each iteration. Token 0 is given."""
    check_choice("policy", policy, tuple(name for name, each in POLICIES.items() if not each.revisits))
    check_integer("tokens", tokens, 2)
    check_integer("trials", trials, 1)
    check_number("epsilon", epsilon, 0.01, 1)
    rng, rules = np.random.default_rng(seed), POLICIES[policy]
    model = _Boundary(rules, trials, tokens) if rules.slides else _Canvas(rules, trials, tokens)
    history: list[np.ndarray] = []
    while not history or history[-1].any():
        left, right = (np.where(rng.random(model.shape) < odds, State.HOLDS, State.FAILS) for odds in (epsilon, 0.5))
        history.append(model.step(left, right))
    return np.array(history)


def iterations(history: np.ndarray, confidence: float) -> int:
    """The fewest iterations after which that share of the trials is fully committed."""
    return int(np.argmax((history == 0).mean(axis=1) >= confidence)) + 1


class _Boundary:
    """The paper's Sliding: one boundary, which moves on when its token commits and a neighbor is revoked."""

    def __init__(self, policy: Policy, trials: int, tokens: int) -> None:
        self._policy, self._ahead, self.shape = policy, np.full(trials, tokens - 1), (trials,)

    def step(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        verdict = self._policy.rule(left, right)
        self._ahead = np.maximum(self._ahead - (verdict.revoke_left | verdict.revoke_right), 0)
        return self._ahead


class _Canvas:
    """Every uncommitted token is proposed at once, with fresh coins. Finished trials are dropped."""

    def __init__(self, policy: Policy, trials: int, tokens: int) -> None:
        self._policy, self._trials, self._running = policy, trials, np.arange(trials)
        self._masked = np.tile(np.arange(tokens) > 0, (trials, 1))
        self._pair = np.zeros((trials, tokens), np.int8)  # the State of each token's left side
        self._held_for = np.zeros((trials, tokens), np.int8)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._masked.shape

    def step(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        verdict = self._policy.rule(left, right)
        committed = self._masked & verdict.commit
        movable = (self._held_for < policies.LOCK_AFTER) & (np.arange(self.shape[1]) > 0)
        revoked = _shifted(committed & verdict.revoke_left, -1) | _shifted(committed & verdict.revoke_right, 1)
        masked = (self._masked & ~committed) | (revoked & movable)
        if self._policy.locks:
            pair = np.where(committed, left, np.where(_shifted(committed, 1), _shifted(right, 1), self._pair))
            previous = np.broadcast_to(np.arange(self.shape[1]) - 1, self.shape)
            masked |= policies.reopen(pair, movable, previous) & ~masked.any(axis=1, keepdims=True)
            self._pair = np.where(masked | _shifted(masked, 1), State.OPEN, pair)
            self._held_for = policies.age(self._held_for, self._pair, _shifted(self._pair, -1))

        remaining, going = np.zeros(self._trials, int), masked.any(axis=1)
        remaining[self._running] = masked.sum(axis=1)
        self._running, self._masked = self._running[going], masked[going]
        self._pair, self._held_for = self._pair[going], self._held_for[going]
        return remaining


def _shifted(values: np.ndarray, by: int) -> np.ndarray:
    result = np.roll(values, by, axis=1)
    result[:, 0 if by > 0 else -1] = 0
    return result
