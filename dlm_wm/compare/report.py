"""A comparison's tables, for the terminal and for its page."""

import base64
from pathlib import Path
from typing import Any

import numpy as np

from dlm_wm.compare import plots
from dlm_wm.compare.experiment import UNMARKED, Row
from dlm_wm.compare.statistics import Results, mean, share
from dlm_wm.files.pages import write_page

Table = list[dict[str, str]]


def tables(results: Results, rewrites: list[Row], answers: list[Row]) -> dict[str, Table]:
    def measure(arm: str, name: str, style: str, most: float = np.inf) -> str:
        return mean(results.column(arm, name)).within(0, most).show(style)

    found = {
        "Mark": [
            {
                "arm": arm,
                "exact identity": results.exact(arm).show(".0%"),
                "wrong": str(results.wrong(arm)),
                "evidence, bits": measure(arm, "evidence", ".0f"),
                "pairs that hold": measure(arm, "holding", ".0%", 1),
            }
            for arm in results.arms
        ],
        "Cost": [
            {
                "arm": arm,
                "log-perplexity": measure(arm, "log_perplexity", ".2f"),
                "over unmarked": mean(results.costs(arm)).show("+.2f") if arm != UNMARKED else "–",
                "regret": measure(arm, "regret", ".2f"),
                "a fair draw's": measure(arm, "fair_regret", ".2f"),
                "distinct bigrams": measure(arm, "distinct_bigrams", ".2f", 1),
                "forward passes": results.passes(arm).show(".2f"),
                "seconds a text": measure(arm, "seconds", ".1f"),
            }
            for arm in results.arms
        ],
        "Exact identity after edits": [
            {"edit and rate": edit} | {arm: results.exact(arm, edit).show(".0%") for arm in results.policies}
            for edit in results.of(results.policies[0])[0]["edits"]
        ],
    }
    if any(results.ratio(policy).known for policy in results.policies):
        found["At equal cost"] = [
            {
                "policy": policy,
                "evidence over none's, at equal perplexity": results.ratio(policy).show(".2f"),
                "at equal regret": results.ratio(policy, measure="regret").show(".2f"),
                "cannot be ranked against": ", ".join(results.unranked(policy)) or "–",
            }
            for policy in results.policies
        ]
    if answers:
        found["Right answers that stay right"] = _kept_right(answers, results.policies)
    for rewriter in dict.fromkeys(row["rewriter"] for row in rewrites):
        own = [row for row in rewrites if row["rewriter"] == rewriter]
        found.setdefault(f"Rewriting the texts of {results.policies[0]}", []).append(
            {
                "rewriter": rewriter,
                "exact identity": share([row["outcome"] == "exact" for row in own]).show(".0%"),
                "wrong": str(sum(row["outcome"] == "wrong" for row in own)),
                "meaning kept": mean(np.array([row["meaning"] for row in own])).within(-1, 1).show(".2f"),
            }
        )
    return found


def _kept_right(answers: list[Row], policies: list[str]) -> Table:
    def right(arm: str, kind: str) -> str:
        flags = [row["right"] for row in answers if row["arm"] == arm and kind in (row["kind"], "all")]
        return f"{sum(flags)} of {len(flags)}"

    kinds = [*dict.fromkeys(row["kind"] for row in answers), "all"]
    return [{"task": kind} | {arm: right(arm, kind) for arm in (UNMARKED, *policies)} for kind in kinds]


def write_report(
    folder: Path, results: Results, tables: dict[str, Table], length: int, settings: dict[str, Any]
) -> Path:
    figures = {
        "Evidence against quality cost": plots.evidence_against_cost(results),
        "Evidence against regret": plots.evidence_against_regret(results),
        "Evidence against forward passes": plots.evidence_against_passes(results),
        "Recovery against length": plots.recovery_against_length(results, length),
        "Recovery against edit rate": plots.recovery_against_edits(results),
    }
    if any(row["filled"] for row in results.rows):  # only our own sampler shows its steps
        figures |= {
            "Convergence": plots.convergence(results, length),
            "The canvas step by step": plots.canvases(results),
        }
    images = {}
    for title, figure in figures.items():
        path = folder / f"{title.lower().replace(' ', '-')}.png"
        figure.savefig(path, dpi=110)
        images[title] = base64.b64encode(path.read_bytes()).decode()
    page = folder / "report.html"
    write_page(page, "comparison.html", results=results, tables=tables, images=images, settings=settings)
    return page
