"""Which of many short texts could reach a p-value under a key. It spares the false-positive benchmark most reads.

Under format 2, a blind read tests the whole text, and tests windows only where its screen is triggered. The whole
text's matches are at most the sum of each fragment's most. So a text that falls short by that count, and triggers
nothing, cannot reach the p-value. Under format 3, a test of one identity on the whole text cannot reach it unless one
of its salts has the score. All the checks are the detector's own loops, run for many texts at once.
"""

import math
from bisect import bisect_left
from collections.abc import Iterator
from functools import cache

import numpy as np

from dlm_wm.detect import jit
from dlm_wm.detect.colored.edges import reach_of
from dlm_wm.detect.colored.fitting import Fitter
from dlm_wm.detect.colored.recovery.counting import add_counts
from dlm_wm.detect.colored.recovery.observations import observe
from dlm_wm.detect.colored.screening import screens
from dlm_wm.detect.graded.entries import Entries, Selection
from dlm_wm.detect.graded.tail import table_evidence
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.significance import PLAIN_WEIGHT, evidence
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import to_fragments
from dlm_wm.scheme.levels import DEFAULT_TABLE

_BATCH = 32  # texts whose tables fit the cache


class Sieve:
    """For texts of token ids, and keys of format 2 with this one's vocabulary and layout, in this process."""

    def __init__(self, fingerprint: Fingerprint, texts: list[np.ndarray]) -> None:
        self._batches = []
        for first in range(0, len(texts), _BATCH):
            parts = [Pairs.of(fingerprint, ids) for ids in texts[first : first + _BATCH]]
            if max(map(len, parts)) > reach_of(fingerprint.layout):
                raise ValueError("The screen counts a repeat again in so long a text.")
            fresh = [each[each.fresh()] for each in parts]
            counted = np.concatenate([np.isin(each.last, each.forest().last) for each in fresh]).astype(np.uint8)
            pairs = Pairs(*np.hstack([[each.context, each.successor, each.first, each.last] for each in fresh]))
            self._batches.append((pairs, counted, np.cumsum([0, *map(len, fresh)])))

    def may_reach(self, fingerprint: Fingerprint, p: float, fpr: float) -> Iterator[bool]:
        """For each text: False if a blind read with the threshold `fpr` is sure to give more than `p`."""
        jit.wanted, layout = True, fingerprint.layout
        (screen,), needed = screens(Fitter(fingerprint), -math.log2(fpr)), layout.payload + 1 - math.log2(p)
        for pairs, counted, edges in self._batches:
            fragments = [
                (*each.half_tables(), each.limit(2), each.place, each.place.searchsorted(edges).tolist())
                for each in observe(fingerprint, pairs)
            ]
            for i, (start, stop) in enumerate(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)):
                tables, most, weights = [], 0, counted[start:stop]
                for low, high, limit, place, cuts in fragments:
                    part, counts = slice(cuts[i], cuts[i + 1]), np.zeros(low.shape[1] * high.shape[1], np.uint8)
                    tables.append((low[part], high[part], limit, place[part] - start))
                    add_counts(low[part], high[part], limit, counted[place[part]], counts)
                    most += int(counts.max())
                yield (
                    evidence(most, np.count_nonzero(weights), 1 / layout.colors) >= needed - 1e-6
                    or screen.advance(tables, np.full(stop - start, PLAIN_WEIGHT, np.uint8), {}).max() >= 0
                )


def may_name(fingerprint: Fingerprint, texts: list[np.ndarray], identities: range, p: float) -> np.ndarray:
    """(texts, identities), under format 3: False if a test of that identity with no spans is sure to give over `p`."""
    jit.wanted, scorer, salts = True, fingerprint.scorer, 1 << fingerprint.layout.salt_bits
    codewords, kept = scorer.codewords(values := to_fragments(fingerprint.key, identities, range(salts))), []
    for first in range(0, len(texts), _BATCH):
        parts = [(each := Pairs.of(fingerprint, ids))[each.fresh()] for ids in texts[first : first + _BATCH]]
        pairs = Pairs(*np.hstack([[each.context, each.successor, each.first, each.last] for each in parts]))
        entries = Selection(Entries(fingerprint, pairs), np.arange(len(pairs)))
        text, plain = np.repeat(np.arange(len(parts)), [*map(len, parts)]), entries.part < scorer.fragments
        totals = entries[~plain].payload_scores(codewords, text[~plain], len(parts))
        for j, scores in enumerate(entries[plain].value_scores(text[plain], len(parts)).swapaxes(0, 1)):
            totals += scores.take(values[:, j].astype(np.intp), axis=1)
        least = [[_least_score(len(each), math.log2(salts / p) - 1e-6)] for each in parts]
        kept.append(totals.reshape(len(parts), -1, salts).max(axis=2) >= least)
    return np.concatenate(kept)


@cache
def _least_score(pairs: int, bits: float) -> int:
    tables, counts, lowest = DEFAULT_TABLE[None], np.array([pairs]), pairs * int(DEFAULT_TABLE.min())
    scores = range(lowest, pairs * int(DEFAULT_TABLE.max()) + 1)
    return lowest + bisect_left(scores, bits, key=lambda score: table_evidence(score, tables, counts))
