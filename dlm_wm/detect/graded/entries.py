"""A text's pairs under one format 3 key, each with a table of scores."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dlm_wm.detect import jit
from dlm_wm.detect.graded.kernels import add_scores
from dlm_wm.detect.graded.tail import log_moments, table_evidence
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.scored import ScoredPairs
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.graded import Codewords, KeyedPairs
from dlm_wm.scheme.levels import DEFAULT_TABLE, level_of

_DEFAULT_TABLES = DEFAULT_TABLE[None].copy()
_DEFAULT_MOMENTS = log_moments(_DEFAULT_TABLES)
_CHUNK = 1 << 16  # entries whose digits are copied at once


class Entries:
    """A text's entries in order, as (entries,) arrays. With no proxy they are its pairs, with the default table."""

    def __init__(self, fingerprint: Fingerprint, pairs: Pairs, scored: ScoredPairs | None = None) -> None:
        self.fingerprint, self.scorer, self.pairs = fingerprint, fingerprint.scorer, pairs
        self.weighted = scored is not None
        source = pairs if scored is None else scored
        self.context, self.successor = source.context, source.successor
        self.part, self.word, self.row = self.scorer.pair_words(source.context, source.successor)
        if scored is None:
            self.position, self.table = np.arange(len(pairs)), np.zeros(len(pairs), np.int64)
            self.tables, self.moments = _DEFAULT_TABLES, _DEFAULT_MOMENTS
        else:
            self.position = pairs.last.searchsorted(scored.last).clip(max=len(pairs) - 1)  # of the written pair
            self.table, self.tables = scored.table.astype(np.int64), np.ascontiguousarray(scored.tables, np.int16)
            self.moments = log_moments(self.tables)

    def between(self, window: range) -> np.ndarray:
        """The indices of all the entries at the positions of a window."""
        return np.arange(*self.position.searchsorted([window.start, window.stop]))

    def counted(self, window: range) -> "Selection":
        """The entries that a test of this window counts. With no proxy, a pair counts only where it first occurs."""
        index = self.between(window)
        return Selection(self, index if self.weighted else index[self.pairs.since_last[index] > index - window.start])


@dataclass(frozen=True)
class Selection:
    """Some of a text's entries."""

    entries: Entries
    index: np.ndarray

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Selection":
        return Selection(self.entries, self.index[chosen])

    @cached_property
    def part(self) -> np.ndarray:
        return self.entries.part[self.index]

    @cached_property
    def counts(self) -> np.ndarray:
        """(tables,): how many entries have each."""
        return np.bincount(self.entries.table[self.index], minlength=len(self.entries.tables))

    @cached_property
    def moments(self) -> np.ndarray:
        """(slopes,): the sum of the entries' `log_moments`."""
        return self.counts @ self.entries.moments

    def add_scores(self, values: np.ndarray, offsets: np.ndarray, target: np.ndarray, out: np.ndarray) -> None:
        """See `kernels.add_scores`."""
        jit.note_work(4 * len(self) * out.shape[1])
        text, at = self.entries, self.index
        # With no values, every entry is scored against the one row of offsets.
        part = self.part if len(values) else np.zeros(len(at), np.int64)
        add_scores(
            (text.scorer.digits, text.row[at], text.word[at], part, text.table[at], text.tables),
            values,
            offsets,
            target,
            out,
        )

    def value_scores(self, group: np.ndarray | int = 0, groups: int = 1) -> np.ndarray:
        """(groups, fragments, values) int32: each value's score in each group of entries, all of them fragments'."""
        widths = self.entries.fingerprint.layout.widths
        shape = len(widths), 1 << widths[0]
        values, out = np.empty(shape, np.uint16), np.zeros((groups * shape[0], shape[1]), np.int32)
        values[:] = np.arange(shape[1])
        self.add_scores(values, np.zeros(shape, np.uint64), group * shape[0] + self.part, out)
        return out.reshape(groups, *shape)

    def offset_scores(self, offsets: np.ndarray) -> np.ndarray:
        """(k,) int32: the score of entries of the seal, or of one check, under each of k offsets."""
        out = np.zeros((1, len(offsets)), np.int32)
        self.add_scores(np.zeros((0, len(offsets)), np.uint16), offsets[None], np.zeros(len(self), np.int64), out)
        return out[0]

    def payload_scores(self, codewords: Codewords, group: np.ndarray, groups: int) -> np.ndarray:
        """(groups, payloads) int32: each payload's score in each group of entries."""
        values = codewords.values[:, : self.entries.scorer.fragments].T.astype(np.uint16, order="C")
        out = np.zeros((groups, values.shape[1]), np.int32)
        self.add_scores(values, np.ascontiguousarray(codewords.offsets.T), group, out)
        return out

    def ranks(self, values: np.ndarray) -> np.ndarray:
        """(entries,): each one's u under one payload, as `KeyedPairs.ranks` gives it."""
        text, codewords = self.entries, self.entries.scorer.codewords(values[None])
        chunks = (self.index[first : first + _CHUNK] for first in range(0, len(self) or 1, _CHUNK))
        keyed = (KeyedPairs(text.part[at], text.scorer.digits[text.row[at]], text.word[at]) for at in chunks)
        return np.concatenate([each.ranks(codewords)[0] for each in keyed])

    def scores(self, ranks: np.ndarray) -> np.ndarray:
        return self.entries.tables[self.entries.table[self.index], level_of(ranks)].astype(np.int64)

    def evidence(self, score: int) -> float:
        """-log2 of the chance of this total or more, where the entries carry no mark."""
        return table_evidence(score, *self._independent_tables)

    @cached_property
    def _independent_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The entries of one pair share one u, so their tables are added up into one."""
        text, at = self.entries, self.index
        if not text.weighted:
            return text.tables, self.counts
        codes = text.context[at] * text.fingerprint.vocabulary.size + text.successor[at]
        _, pair, times = np.unique(codes, return_inverse=True, return_counts=True)
        shared, table = times[pair] > 1, text.table[at]
        summed = np.zeros(((times > 1).sum(), text.tables.shape[1]), np.int64)
        np.add.at(summed, (times > 1).cumsum()[pair[shared]] - 1, text.tables[table[shared]])
        alone = np.bincount(table[~shared], minlength=len(text.tables))
        return np.concatenate([text.tables, summed]), np.concatenate([alone, np.ones(len(summed), np.int64)])
