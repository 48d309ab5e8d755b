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


def tables(results: Results, rewrites: list[Row]) -> dict[str, Table]:
    def measure(arm: str, name: str, style: str, most: float = np.inf) -> str:
        return mean(results.column(arm, name)).within(0, most).show(style)

    marked = [arm for arm in results.arms if arm != UNMARKED]
    found = {
        "Mark": [
            {
                "arm": arm,
                "exact identity": results.exact(arm).show(".0%"),
                "wrong": str(results.wrong(arm)),
                "evidence, bits": measure(arm, "evidence", ".0f"),
                "pairs that hold": measure(arm, "holding", ".0%", 1),
                "bits gained at equal cost": results.gain_at_equal_cost(arm).show("+.0f"),
            }
            for arm in results.arms
        ],
        "Cost": [
            {
                "arm": arm,
                "log-perplexity": measure(arm, "log_perplexity", ".2f"),
                "over unmarked": mean(results.costs(arm)).show("+.2f") if arm in marked else "–",
                "distinct bigrams": measure(arm, "distinct_bigrams", ".2f", 1),
                "forward passes": results.passes(arm).show(".2f"),
                "seconds a text": measure(arm, "seconds", ".1f"),
            }
            for arm in results.arms
        ],
        "Exact identity after edits": [
            {"edit and rate": edit} | {arm: results.exact(arm, edit).show(".0%") for arm in results.policies}
            for edit in results.of(marked[0])[0]["edits"]
        ],
    }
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


def write_report(folder: Path, results: Results, rewrites: list[Row], length: int, settings: dict[str, Any]) -> Path:
    figures = {
        "Evidence against quality cost": plots.evidence_against_cost(results),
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
    write_page(
        page, "comparison.html", results=results, tables=tables(results, rewrites), images=images, settings=settings
    )
    return page
