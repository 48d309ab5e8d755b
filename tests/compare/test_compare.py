import json

import numpy as np
import pytest

from dlm_wm.compare import judges
from dlm_wm.compare.edits import Editor
from dlm_wm.compare.experiment import UNMARKED, arms_for, ladder_of
from dlm_wm.compare.statistics import Results, mean, share
from tests.synthetic import GPT2, human_words


def test_compare_saves_as_it_goes_resumes_and_reports(cli, tmp_path):
    (tmp_path / "prompts.txt").write_text("The <b>mayor</b> said\nDoctors say\n")
    command = ["compare", "--out", tmp_path, "--prompts", tmp_path / "prompts.txt", "--tasks", 1]
    command += ["--policy", "revisit", "--bits", 0, "--tokens-per-step", 8, "--pace", 1, "--length", 8]
    run = cli(*command)
    assert run.code == 0
    assert all(
        word in run.out
        for word in ("revisit, weak", "a fair draw's", "deletion 0.2", "stay right", "No recommendation")
    )
    page = (tmp_path / "report.html").read_text()
    assert page.count("data:image/png") == 7
    assert "<b>mayor" not in page

    lines = (tmp_path / "rows.jsonl").read_text().splitlines(keepends=True)
    assert len(lines) == 2 * 4
    (tmp_path / "rows.jsonl").write_text("".join(lines[:-2]) + lines[-2][:30])
    assert cli(*command).code == 0
    again = (tmp_path / "rows.jsonl").read_text().splitlines(keepends=True)
    assert again[:-2] == lines[:-2]
    assert [json.loads(line)["text"] for line in again[-2:]] == [json.loads(line)["text"] for line in lines[-2:]]
    assert "other settings (length)" in cli(*command[:-1], 9).err


def test_edits_change_the_share_that_they_say():
    editor = Editor(["human"], lambda words, places: ["swapped"] * len(places), np.random.default_rng(0))
    edited = {name: text.split() for name, text in editor.all_edits(" ".join(f"w{n}." for n in range(100))).items()}
    assert (len(edited["deletion 0.2"]), len(edited["insertion 0.1"]), len(edited["burial 0.9"])) == (80, 110, 1000)
    assert (edited["substitution 0.3"].count("human"), edited["swap 0.1"].count("swapped")) == (30, 10)
    assert edited["truncation 0.75"] == [f"w{n}." for n in range(25)]
    assert sum(word != f"w{n}." for n, word in enumerate(edited["reordering 0.5"])) == 50


def test_the_judges():
    text = human_words(30)
    assert judges.log_perplexity(GPT2, "", text) + 1 < judges.log_perplexity(GPT2, "", " ".join(text.split()[::-1]))
    assert judges.distinct_bigrams("a b a b a") == 0.5
    (other,) = judges.alternatives(["She", "drank", "a", "cup", "of", "coffee", "."], [5])
    assert other in ("tea", "water")


def test_intervals_cover_the_truth():
    rng = np.random.default_rng(0)
    means = [mean(rng.normal(size=8)) for _ in range(400)]
    shares = [share((rng.random(20) < 0.8).tolist()) for _ in range(400)]
    assert np.mean([each.low < 0 < each.high for each in means]) == pytest.approx(0.95, abs=0.03)
    assert np.mean([each.low < 0.8 < each.high for each in shares]) == pytest.approx(0.95, abs=0.03)


def test_an_interval_stays_within_the_measure():
    assert mean(np.array([1.0, 1.0, 0.1])).within(0, 1).show(".1f") == "0.7 [0.0, 1.0]"
    assert mean(np.array([0.5])).within(0, 1).show(".1f") == "0.5"


def test_every_policy_is_swept():
    arms = arms_for(["none", "basic"], {"pace": 0.5}, ladder=True)
    assert [(arm["policy"], arm["pace"]) for arm in list(arms.values())[1:]] == [
        (policy, pace) for policy in ("none", "basic") for pace in (0.3, 0.5, 0.75)
    ]
    assert list(arms_for(["none", "basic"], {}, ladder=False)) == [UNMARKED, "none", "basic"]
    assert list(arms_for(["none"], {"pace": 0}, ladder=True)) == [UNMARKED, "none"]


def results(gain, dearer=1, passes=1, prompts=24, seed=0):
    """None pays 0.01 nats a bit. Refined spends `dearer` times as much, for `gain` times the bits a nat."""
    rng, arms = np.random.default_rng(seed), {UNMARKED: (0, 0, 1)}
    for usual, other, cost in zip(ladder_of("none"), ladder_of("refined"), (0.3, 0.5, 0.8), strict=True):
        arms |= {usual: (100 * cost, cost, 1), other: (100 * gain * dearer * cost, dearer * cost, passes)}
    rows = [
        {"arm": arm, "evidence": bits + rng.normal(0, 8), "log_perplexity": own + cost + rng.normal(0, 0.2)}
        | {"outcome": "exact", "forward_passes": steps}
        for own in rng.normal(3, 1, prompts)
        for arm, (bits, cost, steps) in arms.items()
    ]
    return Results(rows)


@pytest.mark.parametrize(
    ("refined", "advice", "ranked"),
    [
        ({"gain": 1.6}, "Use refined", True),
        ({"gain": 1.6, "passes": 1.3}, "Use none", True),
        ({"gain": 0.6, "dearer": 2}, "Use none", True),
        ({"gain": 1, "dearer": 1.5}, "Use none", False),
    ],
)
def test_the_recommendation_compares_at_equal_cost(refined, advice, ranked):
    said = results(**refined).recommendation()
    assert (said.startswith(advice), "cannot rank" not in said) == (True, ranked)


def test_a_policy_that_only_pleases_the_judge_loses_at_equal_regret():
    measured = results(1.6)
    for row in measured.rows:
        row["regret"] = max(row["evidence"], 0) / (70 if row["arm"].startswith("refined") else 100)
    assert measured.ratio("refined", measure="regret").high < 1 < measured.ratio("refined").low
    assert "at equal regret" in measured.recommendation()


def test_equal_policies_are_seldom_ranked():
    ratios = [results(1, dearer=1.3, seed=seed).ratio("refined") for seed in range(100)]
    assert 0.88 <= np.mean([each.low < 1 < each.high for each in ratios]) < 1
    assert np.mean([each.value for each in ratios]) == pytest.approx(1, abs=0.03)


def test_a_ratio_is_not_extrapolated_past_the_ladders():
    rows = results(1).rows
    for row in rows:
        row["log_perplexity"] -= 2 * row["arm"].startswith("refined")
    ratio = Results(rows).ratio("refined")
    assert ratio.low > 1
    assert ratio.value == pytest.approx(80 / 30, rel=0.15)  # refined's strong rung over none's weak one


def test_a_ratio_inverts_and_needs_enough_prompts():
    assert results(1.5).ratio("refined").value * results(1.5).ratio("none", "refined").value == pytest.approx(1)
    assert results(1.5, prompts=7).recommendation().startswith("No recommendation")
