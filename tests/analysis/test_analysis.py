import numpy as np
import pytest
from scipy import stats

import dlm_wm
from dlm_wm.analysis import convergence
from dlm_wm.analysis.planning import Edits
from tests.synthetic import key, marked_ids, marked_text, words

# From the paper (Janas, Pieprzyk and Morawiecki): exact and approximate pairs at each error rate.
PAIRS = {
    "32 bits, confidence 0.99": ([33, 34, 34, 37, 41, 48, 57], [33, 34, 34, 37, 41, 49, 58], 0),
    "128 = 32 x 4 bits, confidence 0.99": ([460, 461, 464, 484, 511, 575, 658], [466, 467, 470, 490, 517, 581, 664], 1),
    "64 = 8 x 8 bits, confidence 0.99": ([149, 149, 150, 157, 166, 187, 215], [155, 156, 156, 163, 172, 193, 221], 0),
    "64 = 8 x 8 bits, confidence 0.90": ([121, 121, 122, 127, 134, 152, 174], [125, 126, 126, 131, 139, 156, 178], 0),
}
ITERATIONS = {
    "basic": ([5, 6, 5, 7, 6, 7, 7, 8, 7, 9], 0),
    "refined": ([11, 16, 13, 18, 15, 20, 18, 23, 19, 25], 1),
    "sliding": ([72, 82, 141, 154, 275, 293, 1063, 1099, 2104, 2153], 0),
}


def test_one_command_reproduces_the_papers_tables(cli):
    tables = {table["title"]: table["rows"] for table in cli("paper", "--json").rows}
    assert [row["f_6(alpha)"] for row in tables["Worked example: values"]] == [6, 12, 13, 5]
    assert [row["S_L that fit S_R"] for row in tables["Worked example: halves"]] == [[], [2], [], []]
    for title, (exact, approximate, tolerance) in PAIRS.items():
        rows = tables[f"Pairs for {title}"]
        assert [row["exact"] for row in rows] == exact
        assert [row.get("normal") or row["poisson"] for row in rows] == pytest.approx(approximate, abs=tolerance)
    for policy, (counts, tolerance) in ITERATIONS.items():
        assert [row[policy] for row in tables["Iterations to commit n tokens"]] == pytest.approx(counts, abs=tolerance)


def test_the_simulation_agrees_with_the_closed_forms():
    simulated = {name: convergence.iterations(convergence.simulate(name, 64), 0.9) for name in (*ITERATIONS, "hybrid")}
    assert simulated["basic"] == convergence.basic_iterations(64, 0.9)
    assert simulated["sliding"] == pytest.approx(convergence.sliding_iterations(64, 0.9), abs=1)
    assert simulated["basic"] < simulated["hybrid"] < simulated["sliding"]


@pytest.mark.parametrize(
    ("layout", "error_rate", "confidence"),
    [
        ({"bits": 32, "colors": 32, "key_format": 2}, 0.6, 0.95),
        pytest.param({"bits": 16, "colors": 2, "key_format": 2}, 0.1, 0.9, marks=pytest.mark.slow),
        pytest.param({"bits": 64, "colors": 16, "fragment_bits": 8}, 0.3, 0.9, marks=pytest.mark.slow),
        pytest.param({"bits": 32, "colors": 4, "parity": False}, 0.0, 0.9, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_planned_pairs_are_enough_and_not_a_quarter_too_many(layout, error_rate, confidence):
    wm, trials = key(**layout), 200
    pairs = dlm_wm.plan(error_rate=error_rate, confidence=confidence, **layout).pairs

    def named(pairs):
        texts = (marked_ids(wm, seed, pairs + 1, 1 - error_rate, seed) for seed in range(trials))
        return sum(wm.detect(ids).identity == seed for seed, ids in enumerate(texts))

    assert stats.binom.cdf(named(pairs), trials, confidence) > 0.05
    assert named(int(pairs / 1.25)) < confidence * trials


@pytest.mark.parametrize("kind", ["insertions", "deletions", "substitutions"])
def test_the_predicted_effect_of_an_edit(kind):
    wm = key(key_format=2)
    rng, ids = np.random.default_rng(0), np.array(marked_ids(wm, 1, 3000, 0.6))
    chosen, other = rng.random(len(ids)) < 0.2, rng.choice(words(wm), len(ids))
    edited = {
        "insertions": np.insert(ids, np.flatnonzero(chosen), other[chosen]),
        "deletions": ids[~chosen],
        "substitutions": np.where(chosen, other, ids),
    }[kind]
    found, edits = wm.detect(edited, identity=1, spans=False), Edits(**{kind: 0.2})
    assert 1 - found.matches / found.pairs == pytest.approx(edits.error_rate(0.4, wm.key.layout), abs=0.025)
    assert len(edited) / len(ids) == pytest.approx(edits.growth, abs=0.02)


def test_plan_on_the_command_line(cli, tmp_path):
    wm, key_file = key(key_format=2), tmp_path / "key.json"
    wm.save(key_file)
    (row,) = cli("plan", "--bits", 128, "--fragment-bits", 4, "--error-rate", 0.1, "--json").rows
    assert (row["paper_pairs"], row["tokens"]) == (511, None)

    (tmp_path / "sample.txt").write_text(marked_text(wm, 1, 1000, rate=0.4))
    (plain,) = cli("plan", "--key", key_file, "--json", tmp_path / "sample.txt").rows
    (edited,) = cli("plan", "--key", key_file, "--deletions", 0.2, "--json", tmp_path / "sample.txt").rows
    assert plain["measured_error_rate"] == pytest.approx(0.6, abs=0.04)
    assert plain["pairs"] <= plain["words"] == plain["tokens"] < edited["tokens"]
