"""Format 3's p-values rest on one assumption: distinct pairs, and distinct payloads, get independent uniform u."""

import numpy as np
import pytest
from scipy import stats

from dlm_wm.scheme import graded
from dlm_wm.scheme.graded import RANK_BITS, rank_of
from dlm_wm.scheme.identity import to_fragments
from tests.synthetic import key, words

DRAWS = 400_000


def independent(*ranks, bits):
    """The p-value of a chi-squared test that the top bits of these are jointly uniform."""
    cells = sum(each >> RANK_BITS - bits << bits * i for i, each in enumerate(ranks))
    return stats.chisquare(np.bincount(cells.ravel(), minlength=1 << bits * len(ranks))).pvalue


def cycle():
    """Two contexts with the same two tokens. The four inputs xor to zero, which is the most that they can share."""
    first, second, one, other = np.random.default_rng(0).integers(2**64, size=(4, DRAWS), dtype=np.uint64)
    return [rank_of(context >> np.uint64(3) ^ token) for context in (first, second) for token in (one, other)]


def test_the_pairs_of_a_cycle_are_independent(monkeypatch):
    assert independent(*cycle(), bits=3) > 1e-3
    monkeypatch.setattr(graded, "mix", lambda x: x)
    assert independent(*cycle(), bits=3) < 1e-9


@pytest.mark.parametrize("bit", [0, 1, 29, 30, 31, 60, 63])
def test_inputs_that_differ_in_one_bit_are_independent(bit):
    """Values 2k and 2k + 1 of a fragment give polynomials that differ by 1."""
    x = np.random.default_rng(bit).integers(2**64, size=DRAWS, dtype=np.uint64)
    assert independent(rank_of(x), rank_of(x ^ np.uint64(1 << bit)), bits=5) > 1e-4


@pytest.mark.parametrize("layout", [{}, {"context": 2}, {"bits": 128}], ids=str)
def test_a_grid_of_pairs_under_a_key(layout):
    wm = key(**layout)
    fingerprint, scorer, side = wm.fingerprint, wm.fingerprint.scorer, 300
    classes = np.unique(fingerprint.classes(words(wm)[:400]))[:side]
    contexts = classes if wm.key.layout.context == 1 else fingerprint.join(classes[0], classes)
    pairs = scorer.pairs(contexts.repeat(side), np.tile(classes, side))
    values = to_fragments(wm.key, [5, 5])
    values[1, -1] ^= 1
    ours, neighbor = pairs.ranks(scorer.codewords(values))
    grid, changed = ours.reshape(side, side), np.isin(pairs.part, [scorer.fragments - 1, scorer.seal])
    assert independent(grid[::2, ::2], grid[::2, 1::2], grid[1::2, ::2], grid[1::2, 1::2], bits=2) > 1e-3
    assert independent(ours[changed], neighbor[changed], bits=4) > 1e-3
    assert (ours[~changed] == neighbor[~changed]).all()
    assert (pairs.part == scorer.seal).mean() == pytest.approx(wm.key.layout.seal_percent / 100, abs=0.01)
