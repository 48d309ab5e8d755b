"""Format 3: the tail is exact, the p-value is that of docs/format.md, and the seal names nobody who wrote nothing."""

import json
import math
from collections import Counter
from fractions import Fraction
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.naming import framing_texts
from dlm_wm import WatermarkError
from dlm_wm.detect import corrections, jit
from dlm_wm.detect.graded import decoder
from dlm_wm.detect.graded.entries import Entries
from dlm_wm.detect.graded.kernels import least_sums
from dlm_wm.detect.graded.naming import WindowTest
from dlm_wm.detect.graded.power import chance_named, evidence_needed
from dlm_wm.detect.graded.tail import table_evidence
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.scored import ScoredPairs
from dlm_wm.detect.text.predictions import Hints, ProxyError
from dlm_wm.scheme.identity import from_fragments, to_fragments
from dlm_wm.scheme.levels import CHANCES, DEFAULT_TABLE, EDGES
from tests.detect.drawn import drawn_texts, random_payloads, with_evidence
from tests.forger import successors, walk
from tests.reference import vectors
from tests.synthetic import HUMAN, drawn_ids, human_words, key, marked_ids, marked_text


@pytest.fixture(autouse=True)
def _compiled(monkeypatch):
    monkeypatch.setattr(jit, "wanted", True)


def plausible(count, trials, rate):
    """Whether a true rate of at most `rate` gives this many once in a thousand runs or more."""
    return stats.binom.sf(count - 1, trials, rate) > 1e-3


def exact_tail(score, tables):
    ways, cells = Counter({0: 1}), [round(chance * 4096) for chance in CHANCES]
    for table in tables:
        ways, before = Counter(), ways
        for (total, count), (gain, size) in product(before.items(), zip(table, cells, strict=True)):
            ways[total + gain] += count * size
    return Fraction(sum(count for total, count in ways.items() if total >= score), 4096 ** len(tables))


@given(st.integers(0, 999), st.floats(0.55, 1))
def test_the_tail_is_exact(seed, share):
    rng = np.random.default_rng(seed)
    tables, counts = rng.integers(-9, 10, (rng.integers(1, 5), len(CHANCES))), rng.integers(1, 5, 4)
    tables, counts = np.sort(tables), counts[: len(tables)]
    mean, top = counts @ (tables @ CHANCES), counts @ tables.max(axis=1)
    score = math.floor(mean + (2 * share - 1.1) / 0.9 * (top - mean - 1)) + 1
    exact = -math.log2(exact_tail(score, tables.repeat(counts, axis=0).tolist()))
    assert exact - 1e-5 <= table_evidence(score, tables, counts) <= exact + 1e-9


@pytest.mark.parametrize("matches", [12_600, 13_000, 40_000, 99_999])
def test_the_tail_does_not_underflow_however_the_tables_are_grouped(matches):
    holds = (EDGES[1:] > 7 / 8).astype(int)
    exact = -np.logaddexp.reduce(stats.binom.logpmf(np.arange(matches, 100_001), 100_000, 1 / 8)) / math.log(2)
    for groups in 1, 100:
        bits = table_evidence(matches, np.tile(holds, (groups, 1)), np.full(groups, 100_000 // groups))
        assert bits == pytest.approx(exact, rel=1e-8, abs=1e-5)


@pytest.mark.parametrize("layout", [{}, {"context": 2}], ids=str)
def test_a_second_detector_gets_the_same_p_value(layout):
    wm = key(**layout)
    ids, size = marked_ids(wm, 9, 34, 0.9, salt=5), wm.key.layout.context
    ids += ids[:6]
    tokenizer = wm.fingerprint.vocabulary.tokenizer
    quick = SimpleNamespace(decode=tokenizer.decode, id_to_token=tokenizer.id_to_token, get_vocab_size=int)
    ranks = vectors(json.loads(wm.key.to_json()), quick, ids, 9, 5)["ranks"]
    distinct = {tuple(ids[i : i + size + 1]): rank for i, rank in enumerate(ranks)}.values()
    score = sum(DEFAULT_TABLE[EDGES.searchsorted((rank + 0.5) / 2**23) - 1] for rank in distinct)
    tail = float(exact_tail(score, [DEFAULT_TABLE.tolist()] * len(distinct)))
    for options, factor in [({}, 2**41), ({"identity": 9}, 2**9), ({"candidates": [9, 3], "spans": False}, 2**10)]:
        found = wm.detect(ids, **options)
        assert (found.identity, found.p_value) == (9, pytest.approx(tail * factor, rel=1e-6, abs=0))


def test_the_entries_of_one_pair_are_one_trial(wm):
    """Ten entries that share a u vary ten times as much as ten pairs would."""
    pairs = Pairs.of(wm.fingerprint, np.array(marked_ids(wm, 1, 21)))
    once = ScoredPairs(pairs.context, pairs.successor, pairs.last, np.zeros(20, int), DEFAULT_TABLE[None])
    tenfold = ScoredPairs(*(each.repeat(10) for each in once[:4]), once.tables)
    bits = [
        Entries(wm.fingerprint, pairs, each).counted(range(20)).evidence(score)
        for each, score in ((once, 40), (tenfold, 400))
    ]
    assert bits[1] == pytest.approx(bits[0], abs=1e-6)


@given(st.integers(0, 999), st.integers(1, 300))
def test_the_list_has_the_best_sums_compiled_or_not(seed, size):
    rng = np.random.default_rng(seed)
    first, second = (np.sort(rng.integers(-5, 30, rng.integers(1, 40))).astype(np.int32) for _ in range(2))
    i, k = least_sums(first, second, size)
    assert (first[i] + second[k]).tolist() == np.sort(np.add.outer(first, second), axis=None)[:size].tolist()
    assert np.array_equal(least_sums._plain(first, second, size), (i, k))


def test_the_shares_of_the_naming_budget_add_up_to_at_most_one(wm):
    pairs = Pairs.of(wm.fingerprint, np.array(marked_ids(wm, 1, 50)))
    ranked = WindowTest(Entries(wm.fingerprint, pairs), range(len(pairs))).fragments.ranked()
    _, first, times = np.unique(ranked.scores, return_index=True, return_counts=True)
    by_rank = sum(corrections.ranked_share(0, rank + 1, 4096) for rank in range(4096))
    posteriors = [ranked.share(rank) - corrections.ranked_share(0, rank + 1, 4096) for rank in first.tolist()]
    assert 0.95 < times @ posteriors + by_rank <= 1
    for whole, peaks in [(30, [20, 3]), (-5, [900, 900, -7]), (0, [-7])]:
        assert 0.9 < sum(corrections.proposed_shares(whole, peaks)) <= 1
    assert sum(corrections.PEAK_WINDOW_SHARES) == pytest.approx(1)
    assert sum(corrections.SEAL_WINDOW_SHARES) == pytest.approx(1)


@pytest.mark.parametrize("layout", [{"bits": 4, "salt_bits": 0}, {"bits": 0}], ids=str)
def test_the_p_value_holds_with_spans_and_readings_on_repetitive_text(layout):
    text = human_words(60) + " NO, NO, NO, SAID THE UNHAPPY GRAMMARIAN." * 12 + " " + human_words(30)
    p = np.array([key.__wrapped__(seed, **layout).detect(text, fpr=0.3).p_value for seed in range(60)])
    assert all(plausible((p <= alpha).sum(), len(p), alpha) for alpha in (0.3, 0.1, 0.01))
    assert (p <= 0.7).any()


def test_the_seals_tail_holds_for_those_who_wrote_nothing(wm):
    pairs = Pairs.of(wm.fingerprint, np.array(marked_ids(wm, 1, 100, 0.6)))
    counted, scorer = Entries(wm.fingerprint, pairs).counted(range(len(pairs))), wm.fingerprint.scorer
    seal, others = counted[counted.part == scorer.seal], np.tile(to_fragments(wm.key, [1]), (1 << 20, 1))
    others[:, 2:] ^= np.column_stack(np.divmod(np.arange(1 << 20, dtype=np.uint64), np.uint64(1024)))
    scores = np.sort(seal.offset_scores(scorer.codewords(others[1:]).offsets[:, -1].copy()))
    for count in 10, 100, 10_000:
        score = scores[-count]
        assert stats.binomtest((scores >= score).sum(), len(scores), 2 ** -seal.evidence(score)).pvalue > 1e-3


def test_a_third_person_is_named_no_more_often_than_the_bound_allows(wm, monkeypatch):
    """The fragments of these texts all point at someone who wrote nothing. A bound of 1 in 8 makes the rate visible."""
    monkeypatch.setattr(decoder, "NAMING_BITS", 3)
    detect, texts = wm.detector(spans=False), list(framing_texts(wm, 200, np.random.default_rng(0)))
    found = [detect(ids) for _, ids in texts]
    named = sum(bool(set(each.identities) - authors) for each, (authors, _) in zip(found, texts, strict=True))
    assert np.mean([*map(bool, found)]) > 0.8
    assert plausible(named, 200, 1 / 8)
    assert named > 8


def test_nor_is_a_listed_one(wm, monkeypatch):
    """With 256 salts, most identities have a payload that shares a fragment with the author's, whose pairs all fit."""
    monkeypatch.setattr(decoder, "NAMING_BITS", 3)
    ids = marked_ids(wm, 0, 110, 0.9)
    reads = [wm.detector(identity=identity, spans=False, fpr=0.5) for identity in range(1, 61)]
    for each in reads:
        each._for_others = []
    assert plausible(sum(each(ids).identity is not None for each in reads), 60, 1 / 8)
    monkeypatch.setattr(decoder, "listed_share", lambda *_: 2.0**30)
    assert not plausible(sum(each(ids).identity is not None for each in reads[:20]), 20, 1 / 8)


def test_sharing_fragments_with_the_author_accuses_nobody(wm):
    values = to_fragments(wm.key, [0])[0]
    ids, siblings = (
        marked_ids(wm, 0, 300, 0.5),
        [from_fragments(wm.key, values ^ np.uint64([0, 0, 0, flip])) for flip in (1, 2)],
    )
    for sibling in siblings:
        found = wm.detect(ids, identity=sibling)
        assert (found.watermarked, found.identity, found.another_identity) == (False, None, True)
    listed = wm.detect(ids, candidates=[*siblings, "someone"])
    assert (listed.identities, listed.names) == ([0], ())


@pytest.mark.parametrize("turn", [90, 10])
def test_two_authors_are_each_named_and_never_add_up_to_a_third(wm, turn):
    named = []
    for seed in range(0, 100, 2):
        one, other = (marked_ids(wm, identity, 40 + seed % 50, 0.7, 2 * seed + identity) for identity in (1, 2))
        turns = (one[start : start + turn] + other[start : start + turn] for start in range(0, 90, turn))
        named += wm.detect([token for part in turns for token in part]).identities
    assert set(named) == {1, 2}
    assert len(named) >= (90 if turn == 90 else 40)


def test_twins_whose_fragments_mix_into_a_valid_identity_are_each_named(wm):
    rng = np.random.default_rng(0)
    payloads = random_payloads(wm, 20, rng)
    payloads[1::2, :2] = payloads[::2, :2]
    texts = drawn_texts(wm, payloads, 150, rng, {4: 0.5, 14: 0.5})
    for one, other in zip(texts[::2], texts[1::2], strict=True):
        spans = wm.detect(np.concatenate([one.ids, other.ids])).spans
        assert [span.identity for span in spans] == [one.identity, other.identity]
        assert spans[0].end == pytest.approx(150, abs=25)


@pytest.mark.parametrize(
    ("bits", "evidence", "count", "least"), [(32, 70, 80, 0.7), (32, 85, 40, 0.95), (128, 272, 12, 0.9)]
)
def test_evidence_is_enough_to_be_named(bits, evidence, count, least):
    """benchmarks/naming.py has enough trials to show the rates themselves."""
    wm = key(bits=bits)
    texts, detect = with_evidence(wm, evidence, count, np.random.default_rng(0)), wm.detector()
    named = [detect(each.ids).identity for each in texts]
    assert all(found in (each.identity, None) for found, each in zip(named, texts, strict=True))
    assert plausible(named.count(None), count, 1 - least)
    assert 1 - named.count(None) / count == pytest.approx(chance_named(wm.key.layout, evidence), abs=0.13)


def test_the_evidence_needed_is_where_the_chance_reaches_the_confidence():
    for layout in key().key.layout, key(bits=128).key.layout:
        assert chance_named(layout, evidence_needed(layout, 0.95)) == pytest.approx(0.95)
    assert chance_named(key(bits=0).key.layout, evidence_needed(key(bits=0).key.layout, 0.99)) == 1


@pytest.mark.parametrize(
    "options", [{}, {"identity": 7}, {"candidates": range(40)}, {"candidates": range(400)}], ids=str
)
def test_a_passage_is_named_by_every_way_of_reading(wm, options):
    human = wm.fingerprint.vocabulary.encode(HUMAN)[:2400]
    (span,) = wm.detect(human[:1500] + drawn_ids(wm, 7, 400, salt=9) + human[1500:], **options).spans
    assert (span.identity, span.names) == (7, ("7",) if "candidates" in options else ())
    assert (span.start, span.end) == pytest.approx((1500, 1900), abs=60)


@pytest.mark.parametrize(
    "layout", [{"bits": 1, "salt_bits": 0}, {"bits": 37}, {"bits": 256}, {"salt_bits": 16}], ids=str
)
def test_identities_of_every_size(layout):
    wm = key(**layout)
    identity = (2**256 // 7) >> (256 - wm.key.layout.bits)
    assert wm.detect(marked_ids(wm, identity, 60 + 2 * wm.key.layout.payload, 0.6)).identity == identity


def test_a_forger_who_counts_pairs_does_not_name_the_victim(wm):
    rng = np.random.default_rng(0)
    texts = drawn_texts(wm, to_fragments(wm.key, [9], range(20)), 150, rng, {4: 0.5, 14: 0.5})
    assert wm.detect(texts[0].ids).identity == 9
    counts = successors(each.ids.tolist() for each in texts)
    assert not any(wm.detect(walk(counts, 200, rng)).identities for _ in range(20))


class Counting:
    """A proxy that gives every character the same weight."""

    def __init__(self):
        self.asked = 0

    def weigh(self, text):
        self.asked += 1
        return np.arange(len(text)), np.full(len(text), 4)


def test_a_proxy_runs_only_where_the_plain_read_names_nobody_and_both_are_corrected_for(wm):
    proxy, text = Counting(), marked_text(wm, 9, 120)
    found = wm.detect(text, proxy=proxy)
    assert (found.identity, found.p_value, proxy.asked) == (9, pytest.approx(2 * wm.detect(text).p_value, abs=0), 0)
    assert not wm.detect(human_words(100), proxy=proxy, identity=9)
    assert proxy.asked == 1  # for both questions


def test_in_a_batch_each_text_gets_its_own_answer_or_error(wm):
    class Refusing:
        def predict(self, vocabulary, texts, hints):
            self.hints = hints
            return [ProxyError("refused") for _ in texts]

    detector = wm.detector(proxy=(proxy := Refusing()), temperature=0.5)
    texts = [marked_text(wm, 9, 120), human_words(100), b"bytes", human_words(100, 100), "Hi."]
    answers = detector.many(texts, [Hints(), Hints("Why?"), Hints(), Hints(None, 1.0), Hints()])
    assert (answers[0].identity, answers[4].too_short) == (9, True)
    assert [type(each) for each in answers[1:4]] == [ProxyError, WatermarkError, ProxyError]
    assert proxy.hints == [Hints("Why?", 0.5), Hints(None, 1.0)]
    with pytest.raises(ProxyError):
        detector(texts[1])


@pytest.mark.parametrize(
    ("options", "message"), [({"prompt": "Why?"}, "only helps a proxy"), ({"algorithm": "fast"}, "one of")]
)
def test_options_that_make_no_sense_are_refused(wm, options, message):
    with pytest.raises(WatermarkError, match=message):
        wm.detector(**options)


def test_every_algorithm_is_the_same_search(wm):
    ids = marked_ids(wm, 9, 100)
    assert wm.detect(ids, algorithm="mitm") == wm.detect(ids, algorithm="plain") == wm.detect(ids)
