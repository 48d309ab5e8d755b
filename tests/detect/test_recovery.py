import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dlm_wm import WatermarkError
from dlm_wm.analysis.tables import worked_example
from dlm_wm.detect.colored.recovery import counting, plain_counts, recover, wide
from dlm_wm.detect.colored.recovery.parity import best_payloads
from dlm_wm.scheme import field
from tests.detect.observations import observations
from tests.detect.passages import format_2_key
from tests.synthetic import key, marked_ids

cases = st.tuples(
    st.integers(1, 14),
    st.integers(24, 60),
    st.sampled_from([2, 4, 16, 32]),
    st.sampled_from([0, 0.1, 0.3]),
    st.integers(0, 999),
)


def test_the_papers_worked_example():
    example = worked_example()
    assert field.evaluate(example.terms, np.array([6], np.uint64), example.pad, 17).tolist() == [6, 12, 13, 5]
    assert example.color.tolist() == [0, 0, 1, 1]
    assert np.flatnonzero(plain_counts(example) == 4).tolist() == [6]
    assert [recover(example, algorithm).values[0] for algorithm in ("plain", "exhaustive", "mitm")] == [6, 6, 6]
    assert wide.exhaustive(example).value == 6


@given(cases)
def test_fast_searches_agree_with_the_plain_one(case):
    seen, _ = observations(*case)
    most = plain_counts(seen).max()
    assert recover(seen, "exhaustive").hits[0].sum() == most
    assert recover(seen, "mitm").hits[0].sum() == most
    assert wide.exhaustive(seen).matches == most


@given(cases)
def test_table_counts_are_upper_bounds(case):
    seen, _ = observations(*case)
    exact = plain_counts(seen)
    assert (counting.count_all(seen) >= exact).all()
    assert (counting.count_listed(seen, np.arange(1 << seen.width, dtype=np.uint64)) >= exact).all()


def test_the_exhaustive_sweep_finds_what_its_first_guess_misses(monkeypatch):
    monkeypatch.setattr(wide, "meet_in_the_middle", lambda *_, **__: wide.Best(0, 0, False))
    for seed in range(4):
        seen, value = observations(24, 48, 16, 0.5, seed)
        assert wide.exhaustive(seen) == (24, value, True)


@pytest.mark.parametrize(
    ("algorithm", "width", "colors", "error_rate"),
    [("exhaustive", 32, 16, 0.25), ("mitm", 32, 2, 0.05), ("mitm", 40, 16, 0.25), ("auto", 28, 32, 0.6)],
)
def test_wide_polynomials(algorithm, width, colors, error_rate):
    seen, value = observations(width, 128, colors, error_rate)
    found = recover(seen, algorithm)
    assert (found.values[0], found.gave_up) == (value, False)


def test_a_search_that_gives_up_says_so():
    assert not wide.meet_in_the_middle(observations(32, 128, 2, 0.5)[0], rounds=8).complete
    found = format_2_key(bits=24, fragment_bits=24, colors=2, salt_bits=0).detect(
        list(range(1000, 1300)), algorithm="mitm"
    )
    assert found.gave_up
    assert "gave up" in found.summary


def test_parity_restores_a_fragment_that_has_no_pairs():
    first, second = observations(12, 30, seed=1), observations(12, 30, seed=2)
    fragments = [first[0], second[0], observations(12, 0)[0]]
    words, _ = best_payloads(fragments, [recover(each) for each in fragments])
    assert words[0].tolist() == [first[1], second[1], first[1] ^ second[1]]


@pytest.mark.parametrize(
    ("layout", "length", "rate"),
    [
        ({"bits": 1}, 40, 0.5),
        ({"bits": 37}, 160, 0.4),
        ({"bits": 256}, 900, 0.4),
        ({"bits": 32, "fragment_bits": 32, "salt_bits": 0}, 100, 0.5),
        ({"bits": 48, "fragment_bits": 24}, 160, 0.6),
        ({"bits": 24, "paper": True}, 200, 0.95),
        pytest.param({"bits": 32, "paper": True}, 200, 0.95, marks=pytest.mark.slow),
        ({"bits": 64, "fragment_bits": 8, "paper": True}, 600, 0.95),
        ({"bits": 128, "fragment_bits": 4, "paper": True}, 2000, 0.95),
        ({"context": 2}, 128, 0.4),
    ],
    ids=str,
)
def test_identities_of_every_size(layout, length, rate):
    wm = format_2_key(**layout)
    identity = (2**256 // 7) >> (256 - wm.key.layout.bits)
    assert wm.detect(marked_ids(wm, identity, length, rate)).identity == identity


def test_uncertain_fragments_are_counted():
    wm = format_2_key(bits=128, fragment_bits=4, paper=True)
    found = wm.detect(marked_ids(wm, 2**127 // 7, 330, rate=1))
    assert (found.watermarked, found.identity) == (True, None)
    assert 1 < found.uncertain_fragments <= 32
    assert "Watermarked, identity uncertain" in found.summary


def test_a_width_that_two_colors_can_hardly_carry_is_warned_of():
    with pytest.warns(UserWarning, match="--fragment-bits 16"):
        key.__wrapped__(bits=40, fragment_bits=40, paper=True, key_format=2)


def test_an_algorithm_beyond_its_reach_is_refused():
    with pytest.raises(WatermarkError, match="reaches 32 bits"):
        format_2_key(bits=32, fragment_bits=40).detect("text", algorithm="exhaustive")
