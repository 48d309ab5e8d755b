"""A quick look at every window of a text, to choose the few that deserve an exact test. No p-value rests on it."""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dlm_wm.detect.counting import COMPILE_ABOVE, count_tables, half_widths
from dlm_wm.detect.observations import observe
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.significance import evidence, fewest_matches
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.layout import Layout

LEVELS = 5  # windows of 2, 4, ... 2**LEVELS blocks, each overlapping the next by half
_PROMISING = 5  # bits beyond those spent on choosing the values
_threshold = lru_cache(maxsize=4096)(fewest_matches)


class Seed(NamedTuple):
    promise: float
    window: range  # of pairs
    values: np.ndarray


def block_length(layout: Layout) -> int:
    """Pairs in a block. Two blocks of well-marked text are about enough to read an identity."""
    return max(32, 4 * layout.payload // int(math.log2(layout.colors)))


def longest_window(layout: Layout) -> int:
    return block_length(layout) << LEVELS


def screen(fingerprint: Fingerprint, pairs: Pairs) -> Iterator[Seed]:
    layout = fingerprint.layout
    block, chance = block_length(layout), 1 / layout.colors + 1 / 256
    earlier: list[tuple[int, list[np.ndarray]] | None] = [None] * LEVELS
    for index, (size, counts) in enumerate(_blocks(fingerprint, pairs), 1):
        for level in range(LEVELS):
            half, earlier[level] = earlier[level], (size, counts)
            if half is None:
                break
            size += half[0]
            counts = [np.add(old, new, out=old) for old, new in zip(half[1], counts, strict=True)]  # `half` is spent
            matches = sum(int(count.max()) for count in counts)
            if matches >= _threshold(sum(layout.widths) + _PROMISING, size, chance):
                window = range((index - (2 << level)) * block, min(index * block, len(pairs)))
                yield Seed(
                    evidence(matches, size, chance), window, np.array([count.argmax() for count in counts], np.uint64)
                )
            if index % (2 << level):
                break


def _blocks(fingerprint: Fingerprint, pairs: Pairs) -> Iterator[tuple[int, list[np.ndarray]]]:
    """For each block, its number of fresh pairs and each fragment's counts. An empty block ends a lone one."""
    layout = fingerprint.layout
    block, stride = block_length(layout), 2 * longest_window(layout)
    fresh = pairs.fresh(within=longest_window(layout))
    compiled = len(pairs) << layout.widths[0] > 2 * COMPILE_ABOVE
    for start in range(0, len(pairs), stride):
        kept = np.flatnonzero(fresh[start : start + stride])
        edges = np.searchsorted(kept, np.arange(0, max(min(stride, len(pairs) - start), block + 1) + block, block))
        fragments = observe(fingerprint, pairs[start + kept])
        tables = [fragment.tables(half_widths(fragment.width)) for fragment in fragments]
        cuts = [np.searchsorted(fragment.place, edges).tolist() for fragment in fragments]
        for i in range(len(edges) - 1):
            counts = [
                count_tables(low[at[i] : at[i + 1]], high[at[i] : at[i + 1]], fragments[0].limit(2), compiled)
                for (low, high), at in zip(tables, cuts, strict=True)
            ]
            yield int(edges[i + 1] - edges[i]), counts
