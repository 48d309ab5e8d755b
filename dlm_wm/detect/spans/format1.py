"""The search that goes first under a key of format 1, whose p-values are promised not to change.

A passage's p-value depends on the window that is tested, so these windows must stay as they are. They miss some clear
passages, which the usual search then finds.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dlm_wm.detect.pairs import Pairs, runs
from dlm_wm.detect.recovery.counting import add_counts
from dlm_wm.detect.recovery.observations import observe
from dlm_wm.detect.significance import evidence, fewest_matches, window_cost
from dlm_wm.detect.spans.edges import overlap, reach_of, widened
from dlm_wm.detect.spans.search import Passage, SpanSearch
from dlm_wm.detect.verdict import Verdict
from dlm_wm.scheme.fingerprint import Fingerprint

_LEVELS = 5  # windows of 2, 4, ... 2**_LEVELS blocks, each overlapping the next by half
_PROMISING = 5  # bits beyond those spent on choosing the values
_FEW_SUSPECTS = 8
_OVERHANG = 6  # pairs
_threshold = lru_cache(maxsize=4096)(fewest_matches)


class Seed(NamedTuple):
    promise: float
    window: range  # of pairs
    values: np.ndarray


class Format1Search(SpanSearch):
    def _undiluted(self, window: range) -> Verdict:
        return self._whole

    def _fitted(self) -> Iterator[Passage]:
        too_weak = np.zeros_like(self._taken)
        for seed in sorted(self._seeds(), key=lambda seed: -seed.promise):
            window = slice(seed.window.start, seed.window.stop)
            if (self._taken[window] | too_weak[window]).mean() < 0.5 and (passage := self._grow(seed)):
                too_weak[passage.window.start : passage.window.stop] |= passage.verdict.margin < self._needed
                yield passage

    def _seeds(self) -> list[Seed]:
        decoder, edges, seeds = self._decoder, self._edges, []
        few = list(decoder.suspects.values) if decoder.suspects and len(decoder.suspects) <= _FEW_SUSPECTS else []
        for free in runs(~self._taken):
            if len(free) < self._shortest:
                continue
            for values in few:
                seeds += [Seed(math.inf, window, values) for window in edges.locate(free, values, edges.typical_rate)]
            if decoder.cheap and (decoder.blind or not few):
                for seed in _screen(decoder.fingerprint, self._pairs[free]):
                    seeds.append(seed._replace(window=free[seed.window.start : seed.window.stop]))
        return seeds

    def _grow(self, seed: Seed) -> Passage | None:
        region = self._free_around(seed.window, max(len(seed.window), self._edges.reach // 4))
        window, values, passage = seed.window, seed.values, None
        for _ in range(3):
            windows = self._edges.locate(region, values, self._edges.rate(window, values))
            located = max(windows, key=lambda run: overlap(run, window), default=None)
            if not located or not overlap(located, window) or (passage and located == passage.window):
                break
            judged = widened(located, _OVERHANG, region)
            verdict = self._decoder(self._pairs[judged])
            passage = Passage(located, verdict.paying(self._cost + window_cost(len(judged), len(self._pairs))))
            if (verdict.values == values).all():
                break
            window, values = located, verdict.values
        return passage


def _screen(fingerprint: Fingerprint, pairs: Pairs) -> Iterator[Seed]:
    layout = fingerprint.layout
    block, chance, bits = reach_of(layout) >> _LEVELS, 1 / layout.colors + 1 / 256, sum(layout.widths) + _PROMISING
    earlier: list[tuple[int, list[np.ndarray]] | None] = [None] * _LEVELS
    for index, (size, counts) in enumerate(_blocks(fingerprint, pairs, block), 1):
        for level in range(_LEVELS):
            half, earlier[level] = earlier[level], (size, counts)
            if half is None:
                break
            size += half[0]
            counts = [np.add(old, new, out=old) for old, new in zip(half[1], counts, strict=True)]  # `half` is spent
            matches = sum(int(count.max()) for count in counts)
            if matches >= _threshold(bits, size, chance):
                window = range((index - (2 << level)) * block, min(index * block, len(pairs)))
                values = np.array([count.argmax() for count in counts], np.uint64)
                yield Seed(evidence(matches, size, chance), window, values)
            if index % (2 << level):
                break


def _blocks(fingerprint: Fingerprint, pairs: Pairs, block: int) -> Iterator[tuple[int, list[np.ndarray]]]:
    """For each block, its number of fresh pairs and each fragment's counts. An empty block ends a lone one."""
    fresh, stride = pairs.fresh(within=block << _LEVELS), 2 * block << _LEVELS
    for start in range(0, len(pairs), stride):
        kept = np.flatnonzero(fresh[start : start + stride])
        edges = np.searchsorted(kept, np.arange(0, max(min(stride, len(pairs) - start), block + 1) + block, block))
        fragments = observe(fingerprint, pairs[start + kept])
        tables = [fragment.half_tables() for fragment in fragments]
        cuts = [np.searchsorted(fragment.place, edges).tolist() for fragment in fragments]
        for i in range(len(edges) - 1):
            counts = [np.zeros(1 << fragment.width, np.uint16) for fragment in fragments]
            for fragment, (low, high), at, total in zip(fragments, tables, cuts, counts, strict=True):
                part = slice(at[i], at[i + 1])
                add_counts(low[part], high[part], fragment.limit(2), fragment.weight[part], total)
            yield int(edges[i + 1] - edges[i]), counts
