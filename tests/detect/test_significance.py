"""Formats 1 and 2: the claims that keep an innocent person from being accused."""

import math
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.wrong_identities import measured, outcomes, synthetic
from dlm_wm.detect.colored import posterior
from dlm_wm.detect.colored.fitting import Fitter
from dlm_wm.detect.corrections import FEWEST_FOR_LINES, lines_factor, window_factor
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.significance import evidence, weighted_evidence
from dlm_wm.scheme.identity import to_fragments
from tests.detect.passages import format_2_key
from tests.detect.plain import tail
from tests.synthetic import human_words, key, marked_ids, words


def within(count, trials, rate):
    """Whether a true rate of at most `rate` gives this many once in a thousand runs or more."""
    return stats.binom.sf(count - 1, trials, rate) > 1e-3


@given(st.integers(1, 5000), st.floats(0, 1), st.sampled_from([1 / 2, 1 / 16, 1 / 32]))
def test_the_tail_is_the_binomials(pairs, share, chance):
    matches = round(pairs * share)
    terms = stats.binom.logpmf(np.arange(matches, pairs + 1), pairs, chance)
    assert evidence(matches, pairs, chance) == pytest.approx(-np.logaddexp.reduce(terms) / math.log(2), abs=1e-6)


@given(st.lists(st.integers(0, 7), max_size=40), st.floats(0, 1), st.sampled_from([2, 8, 32]))
def test_the_weighted_tail_is_exact(weights, share, colors):
    score = round(sum(weights) * share)
    bits = weighted_evidence(score, np.bincount(weights, minlength=8), 1 / colors)
    assert bits == pytest.approx(-math.log2(tail(score, weights, colors)), abs=1e-9)


@pytest.mark.parametrize("matches", [1, 12_500, 13_000, 40_000, 100_000])
def test_the_weighted_tail_does_not_underflow(matches):
    bits = weighted_evidence(3 * matches, np.array([5, 0, 0, 100_000]), 1 / 8)
    assert bits == pytest.approx(evidence(matches, 100_000, 1 / 8), rel=1e-9, abs=1e-6)


@pytest.mark.parametrize("pairs", [1, 7, 8, 10, 500])
def test_the_windows_share_one_budget(pairs):
    spent = sum((pairs - length + 1) / window_factor(length, pairs) for length in range(1, pairs + 1))
    for lines in (1, 2, pairs) if pairs >= FEWEST_FOR_LINES else (0,):
        assert spent + sum((lines - k + 1) / lines_factor(k, lines, pairs) for k in range(1, lines + 1)) <= 1 / 2


def test_the_forest_drops_repeats_and_cycles():
    context, successor = np.array([[1, 1, 2, 2, 1, 5], [5, 6, 5, 6, 5, 1]])
    assert Pairs(context, successor, np.arange(6), np.arange(6)).forest().first.tolist() == [0, 1, 2, 5]


def test_the_p_value_holds_on_repetitive_text_where_counting_distinct_pairs_would_not():
    ids = np.random.default_rng(0).choice(words(format_2_key())[:6], 400)
    ours, naive = [], []
    for seed in range(1500):
        wm = key.__wrapped__(seed, bits=2, colors=2, salt_bits=0, key_format=2)
        ours.append(wm.detect(ids, identity=2, spans=False, fpr=0.5).p_value)
        pairs = Pairs.of(wm.fingerprint, ids)
        held = Fitter(wm.fingerprint).holds(pairs[pairs.fresh()], to_fragments(wm.key, [2])[0])
        naive.append(2 ** -evidence(held.sum(), len(held), 1 / 2))
    assert all(within((np.array(ours) <= alpha).sum(), 1500, alpha) for alpha in (0.3, 0.1, 0.01, 0.001))
    assert (np.array(ours) <= 0.3).mean() > 0.2
    assert not within((np.array(naive) <= 0.001).sum(), 1500, 0.001)


@pytest.mark.parametrize("layout", [{"bits": 4, "colors": 4}, {"bits": 4, "paper": True}, {"context": 2}], ids=str)
def test_the_blind_p_value_holds_with_spans_and_readings(layout):
    text = human_words(60) + " NO, NO, NO, SAID THE UNHAPPY GRAMMARIAN." * 12 + " " + human_words(30)
    p = np.array([key.__wrapped__(seed, key_format=2, **layout).detect(text, fpr=0.3).p_value for seed in range(250)])
    assert all(within((p <= alpha).sum(), len(p), alpha) for alpha in (0.3, 0.1, 0.01))


def test_the_papers_constant_identities_do_not_accuse():
    """Under identity 0 every predecessor demands the same color, so one frequent word would hold again and again."""
    ids = [token for word in words(format_2_key())[:80] for token in (word, 5)]
    found = [key.__wrapped__(seed, bits=4, paper=True, key_format=2).detect(ids, identity=0) for seed in range(20)]
    assert not any(found)


def test_names_given_at_the_edge_of_detection_are_right():
    wm = format_2_key()
    found = [wm.detect(marked_ids(wm, seed, 70 + seed % 60, 0.3, seed)) for seed in range(400)]
    assert 100 < sum(each.identity == seed for seed, each in enumerate(found)) < 350
    assert all(each.identity in (seed, None) for seed, each in enumerate(found))
    assert any(each.watermarked and each.identity is None for each in found)


@pytest.mark.parametrize(("parity", "turn"), [(True, 90), (True, 10), (False, 90)])
def test_two_authors_never_add_up_to_a_third(parity, turn):
    wm, named = format_2_key(parity=parity), []
    for seed in range(100):
        one, other = (marked_ids(wm, identity, 40 + seed % 50, 0.5, 2 * seed + identity) for identity in (1, 2))
        turns = (one[start : start + turn] + other[start : start + turn] for start in range(0, 90, turn))
        named += wm.detect([token for part in turns for token in part]).identities
    assert named
    assert set(named) <= {1, 2}


def test_nor_do_twins_whose_fragments_mix_into_a_valid_identity(monkeypatch):
    """Parity cannot refuse such a mix. With turns too short for the span search, only the guard does."""

    def thirds():
        return sum(bool(set(wm.detect(ids, spans=False).identities) - authors) for authors, ids in texts)

    wm, rng, texts = format_2_key(colors=8), np.random.default_rng(0), []
    written = synthetic(wm, rng)
    for _ in range(40):
        (one, ids), (other, others) = next(written), next(written)
        texts.append(({one, other}, np.hstack([np.reshape(each[1:], (-1, 10)) for each in (ids, others)]).ravel()))
    assert thirds() == 0
    monkeypatch.setattr(posterior, "second_author", lambda *_: np.zeros(1))
    assert thirds() > 0


def test_the_guards_let_one_clear_author_be_named():
    wm = format_2_key(colors=8)
    texts = list(measured(wm, islice(synthetic(wm, np.random.default_rng(0)), 30)))
    assert outcomes(wm, texts, "one author, strong", 300)["right"] >= 297


def test_sharing_a_fragment_with_the_author_accuses_nobody():
    wm = format_2_key()
    values = to_fragments(wm.key, range(200_000))
    sibling = int(np.flatnonzero(values[:, 0] == values[0, 0])[1])
    ids = marked_ids(wm, 0, 400, 0.5)
    assert wm.detect(ids, identity=sibling).identity is None
    assert not wm.verify(ids, sibling)
    listed = wm.detect(ids, candidates=[sibling, "someone"])
    assert (listed.identity, listed.names) == (0, ())
