import json

import numpy as np
import pytest

from dlm_wm.compare import judges
from dlm_wm.compare.edits import Editor
from dlm_wm.compare.experiment import STRONG, UNMARKED, WEAK
from dlm_wm.compare.statistics import Results, mean, share
from tests.synthetic import GPT2, human_words


def test_compare_saves_as_it_goes_resumes_and_reports(cli, tmp_path):
    (tmp_path / "prompts.txt").write_text("The <b>mayor</b> said\nDoctors say\n")
    command = ["compare", "--out", tmp_path, "--prompts", tmp_path / "prompts.txt", "--length", 8]
    run = cli(*command)
    assert run.code == 0
    assert all(word in run.out for word in ("hybrid", "unmarked", "deletion 0.2", "recommendation"))
    page = (tmp_path / "report.html").read_text()
    assert page.count("data:image/png") == 5
    assert "<b>mayor" not in page

    lines = (tmp_path / "rows.jsonl").read_text().splitlines(keepends=True)
    assert len(lines) == 2 * 8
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


@pytest.mark.parametrize(
    ("refined", "advice"),
    [((200, 0.6, 1.2), "Use refined"), ((200, 1.4, 1.2), "Use none"), ((200, 0.6, 2), "Use none")],
)
def test_the_recommendation_compares_at_equal_cost(refined, advice):
    rng = np.random.default_rng(0)
    arms = {UNMARKED: (0, 0, 1), WEAK: (60, 0.3, 1), "none": (100, 0.5, 1), STRONG: (160, 0.8, 1), "refined": refined}
    rows = [
        {"arm": arm, "evidence": bits, "log_perplexity": cost + rng.normal() / 20, "forward_passes": passes}
        | {"outcome": "exact"}
        for _ in range(20)
        for arm, (bits, cost, passes) in arms.items()
    ]
    assert Results(rows).recommendation().startswith(advice)
