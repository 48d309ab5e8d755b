"""Finding the marked passages of a text, each with its own verdict."""

import math
from typing import NamedTuple

import numpy as np

from dlm_wm.detect.pairs import Pairs, runs
from dlm_wm.detect.screening import Seed, longest_window, screen
from dlm_wm.detect.significance import pair_bits, window_cost
from dlm_wm.detect.verdict import Examiner, Verdict

_EDGE_BONUS = 6  # bits: passages often begin or end where the text or a line does
_OVERHANG = 6  # pairs
_FEW_SUSPECTS = 8
_REPEAT = 0.25  # of a new pair's weight, in placing the edges


class Passage(NamedTuple):
    window: range  # of pairs
    verdict: Verdict


class SpanSearch:
    """The whole text gets half of the false-positive budget, and all of its windows share the other half."""

    def __init__(self, examiner: Examiner, pairs: Pairs, cost: float, needed: float) -> None:
        self._examiner, self._pairs, self._cost, self._needed = examiner, pairs, cost + 1, needed
        self._reach = longest_window(examiner.layout)
        self._fresh = pairs.fresh(within=self._reach)
        # Repeats say nothing new, but a passage may copy part of itself. Only a pair's first repeat tells for a span,
        # while every failing one tells against, or spans would swallow refrains.
        self._if_held, self._if_failed = self._fresh.astype(float), np.where(self._fresh, 1, _REPEAT)
        self._if_held[~self._fresh] = _REPEAT * pairs[~self._fresh].fresh(within=self._reach)
        self._taken = np.zeros(len(pairs), bool)
        # What an edge costs before each pair and after the last. A pair across a line break skips a dummy token.
        breaks = np.pad(pairs.last - pairs.first > examiner.layout.context, 1, constant_values=True)
        self._switch = (math.log2(len(pairs)) + max(needed, 20)) / 2 - _EDGE_BONUS * (breaks[1:] | breaks[:-1])
        self.passages: list[Passage] = []
        self.best = whole = examiner(pairs).paying(self._cost)

        if whole.margin >= needed and whole.named:
            self._claim_for_whole(whole)
        self._search()
        if whole.margin >= needed and not self.passages:
            self._claim_for_whole(whole)
        self.passages = _joined(self.passages)

    def _claim_for_whole(self, whole: Verdict) -> None:
        everything = range(len(self._pairs))
        for window in self._locate(everything, whole.values, whole.matches / whole.pairs) or [everything]:
            self._claim(Passage(window, whole))

    def _search(self) -> None:
        """Passages with a name go first, so that a window across two authors cannot swallow them."""
        unnamed, too_weak = [], np.zeros_like(self._taken)
        for seed in sorted(self._seeds(), key=lambda seed: -seed.promise):
            window = slice(seed.window.start, seed.window.stop)
            if (self._taken[window] | too_weak[window]).mean() >= 0.5 or not (passage := self._grow(seed)):
                continue
            self.best = max(self.best, passage.verdict, key=lambda verdict: verdict.margin)
            if passage.verdict.margin < self._needed:
                too_weak[passage.window.start : passage.window.stop] = True
            elif passage.verdict.named:
                self._claim(passage)
            else:
                unnamed.append(passage)
        for passage in unnamed:
            if not self._taken[passage.window.start : passage.window.stop].any():
                self._claim(passage)

    def _seeds(self) -> list[Seed]:
        examiner, seeds = self._examiner, []
        few = list(examiner.suspects.values) if examiner.suspects and len(examiner.suspects) <= _FEW_SUSPECTS else []
        shortest = (self._needed + examiner.least_cost) / math.log2(examiner.layout.colors)
        for free in runs(~self._taken):
            if len(free) < shortest:
                continue
            for values in few:
                seeds += [Seed(math.inf, window, values) for window in self._locate(free, values, self._typical_rate)]
            if examiner.cheap and (examiner.blind or not few):
                for seed in screen(examiner.fingerprint, self._pairs[free]):
                    seeds.append(seed._replace(window=free[seed.window.start : seed.window.stop]))
        return seeds

    @property
    def _typical_rate(self) -> float:
        return 0.27 + 1 / self._examiner.layout.colors

    def _grow(self, seed: Seed) -> Passage | None:
        """Fit the window to the identity and the identity to the window, in turns."""
        reach = max(len(seed.window), self._reach // 4)
        start = max(0, seed.window.start - reach)
        free = runs(~self._taken[start : seed.window.stop + reach], start)
        region = max(free, key=lambda run: _overlap(run, seed.window))
        window, values, passage = seed.window, seed.values, None
        for _ in range(3):
            rate = self._rate(window, values)
            located = max(self._locate(region, values, rate), key=lambda run: _overlap(run, window), default=None)
            if not located or not _overlap(located, window) or (passage and located == passage.window):
                break
            # Edges chosen for an identity flatter it, so it is judged on a little more.
            judged = range(max(region.start, located.start - _OVERHANG), min(region.stop, located.stop + _OVERHANG))
            verdict = self._examiner(self._pairs[judged])
            passage = Passage(located, verdict.paying(self._cost + window_cost(len(judged), len(self._pairs))))
            if (verdict.values == values).all():
                break
            window, values = located, verdict.values
        return passage

    def _rate(self, window: range, values: np.ndarray) -> float:
        held = self._examiner.holds(self._pairs[window], values)[self._fresh[window.start : window.stop]]
        return float(held.sum() / (len(held) + 1))

    def _locate(self, region: range, values: np.ndarray, rate: float) -> list[range]:
        """The windows of a region that carry an identity."""
        colors, part = self._examiner.layout.colors, slice(region.start, region.stop)
        held, fresh = self._examiner.holds(self._pairs[region], values), self._fresh[part]
        switch = self._switch[region.start : region.stop + 1].copy()
        switch[[0, -1]] = self._switch[0]
        for _ in range(2):  # the rate inside the windows is not known until they are
            rate = min(max(rate, 1.1 / colors), self._typical_rate)
            gain, loss = pair_bits(rate, colors)
            inside = best_path(np.where(held, gain * self._if_held[part], loss * self._if_failed[part]), switch)
            if not (inside & fresh).any() or rate == self._typical_rate or inside.all():
                break
            rate = held[inside & fresh].mean()
        return runs(inside, region.start)

    def _claim(self, passage: Passage) -> None:
        self._taken[passage.window.start : passage.window.stop] = True
        self.passages.append(passage)


def best_path(bits: np.ndarray, switch: np.ndarray) -> np.ndarray:
    """The Viterbi path: which pairs to call marked, if pair i gives bits[i] and an edge before it costs switch[i]."""
    costs, leads, lead = switch.tolist(), [], -math.inf
    for gained, cost in zip(bits.tolist(), costs, strict=False):
        # The lead of the best path that ends inside over the best that ends outside.
        lead = gained + (-cost if lead < -cost else cost if lead > cost else lead)
        leads.append(lead)
    inside, path = False, []
    for lead, cost in zip(reversed(leads), reversed(costs), strict=False):
        inside = lead > cost or (inside and lead > -cost)
        path.append(inside)
    return np.array(path[::-1], bool)


def _overlap(one: range, other: range) -> int:
    return max(0, min(one.stop, other.stop) - max(one.start, other.start))


def _joined(passages: list[Passage]) -> list[Passage]:
    """In the text's order, with touching passages of one identity made one."""
    joined: list[Passage] = []
    for window, verdict in sorted(passages, key=lambda passage: passage.window.start):
        if joined and window.start - joined[-1].window.stop <= _OVERHANG:
            before, earlier = joined[-1]
            if verdict.named == earlier.named and (verdict.values == earlier.values).all():
                window, verdict = range(before.start, window.stop), max(verdict, earlier, key=lambda each: each.margin)
                joined.pop()
        joined.append(Passage(window, verdict))
    return joined
