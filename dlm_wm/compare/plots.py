"""The figures of a comparison."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dlm_wm.analysis.convergence import EPSILON, simulate
from dlm_wm.compare.edits import RATES
from dlm_wm.compare.experiment import ladder_of
from dlm_wm.compare.statistics import Estimate, Results, mean
from dlm_wm.embed.policies import POLICIES

_COLORS = dict(zip(POLICIES, ("#222222", "#E69F00", "#0072B2", "#CC79A7", "#009E73", "#D55E00"), strict=True))
_MARKERS = dict(zip(POLICIES, "osD^vP", strict=True))
_CELLS = {
    ".": ("masked", "#f1f1f1"),
    "f": ("left pair does not hold", "#b9bec6"),
    "h": ("left pair holds", "#7cc7a4"),
    "c": ("committed in this step", "#123a63"),
    "x": ("refused", "#E69F00"),
    "r": ("revoked", "#d0202a"),
}
_SHOWN = 32  # positions of the canvas


def _style(arm: str) -> dict[str, Any]:
    return {"color": _COLORS[arm], "marker": _MARKERS[arm], "label": arm, "markersize": 5}


def evidence_against_cost(results: Results) -> Figure:
    return _evidence_against(results, lambda arm: mean(results.costs(arm)), "log-perplexity over unmarked text (nats)")


def evidence_against_regret(results: Results) -> Figure:
    return _evidence_against(
        results, lambda arm: mean(results.costs(arm, "regret")), "regret over unmarked text (nats)"
    )


def evidence_against_passes(results: Results) -> Figure:
    return _evidence_against(results, results.passes, "forward passes, relative to unmarked text")


def _evidence_against(results: Results, measure: Callable[[str], Estimate], label: str) -> Figure:
    """A line for each policy, through its paces."""
    figure = Figure((7, 4.2), layout="constrained")
    axes = figure.subplots()
    for policy in results.policies:
        arms = [arm for arm in ladder_of(policy) if arm in results.arms]
        x, _, right = np.array([measure(arm) for arm in arms]).T
        y, _, top = np.array([mean(results.column(arm, "evidence")) for arm in arms]).T
        axes.errorbar(x, y, top - y, right - x, elinewidth=0.6, **_style(policy))
    axes.set(xlabel=label, ylabel="evidence (bits)")
    axes.legend()
    return figure


def recovery_against_length(results: Results, length: int) -> Figure:
    figure = Figure((7, 3.4), layout="constrained")
    axes, rates = figure.subplots(), (0, *RATES["truncation"])
    for arm in results.policies:
        exact = [results.exact(arm, f"truncation {rate:g}" if rate else None).value for rate in rates]
        axes.plot([length * (1 - rate) for rate in rates], exact, **_style(arm))
    axes.set(xlabel="about this many tokens, from the start", ylabel="exact identity", ylim=(-0.04, 1.04))
    axes.legend()
    return figure


def recovery_against_edits(results: Results) -> Figure:
    figure = Figure((10, 5.2), layout="constrained")
    kinds = [kind for kind in RATES if kind != "truncation"]
    for axes, kind in zip(figure.subplots(2, 3, sharey=True).flat, kinds, strict=True):
        for arm in results.policies:
            exact = [results.exact(arm, f"{kind} {rate:g}" if rate else None).value for rate in (0, *RATES[kind])]
            axes.plot((0, *RATES[kind]), exact, **_style(arm))
        axes.set(title=kind, ylim=(-0.04, 1.04))
    figure.axes[0].legend()
    figure.supxlabel("edit rate")
    figure.supylabel("exact identity")
    return figure


def convergence(results: Results, length: int) -> Figure:
    figure = Figure((10, 3.8), layout="constrained")
    measured, predicted = figure.subplots(1, 2, sharey=True)
    for arm in results.policies:
        curves = [row["filled"] or [0] for row in results.of(arm)]
        padded = [curve + curve[-1:] * (max(map(len, curves)) - len(curve)) for curve in curves]
        measured.plot([0, *np.mean(padded, axis=0) / length], color=_COLORS[arm], label=arm)
        if not POLICIES[arm].revisits:  # the paper's model has no candidates
            remaining = simulate(arm, length + 1, trials=200).mean(axis=1)
            predicted.plot([0, *(1 - remaining / length)], color=_COLORS[arm])
    measured.set(title="measured: the scheduler offers a few tokens a step", xlabel="step", ylabel="share committed")
    predicted.set(title=f"the paper's model: all at once, ε = {EPSILON}", xlabel="iteration")
    predicted.set_xscale("symlog", linthresh=1)
    predicted.set_xlim(left=0)
    measured.legend()
    return figure


def canvases(results: Results) -> Figure:
    figure = Figure((10, 4), layout="constrained")
    palette = ListedColormap([color for _, color in _CELLS.values()])
    panels = figure.subplots(1, len(results.policies), sharey=True, squeeze=False)[0]
    traces = [[line[:_SHOWN] for line in results.of(arm)[0]["canvas"]] or ["."] for arm in results.policies]
    traces = [lines[: 1 + sum(bool(set(line) - set("fh")) for line in lines)] for lines in traces]
    for axes, arm, lines in zip(panels, results.policies, traces, strict=True):
        cells = [[list(_CELLS).index(cell) for cell in line] for line in lines]
        axes.imshow(cells, cmap=palette, vmin=0, vmax=len(_CELLS) - 1, aspect="auto", interpolation="nearest")
        axes.set(title=arm, xlabel="position")
    panels[0].set(ylabel="step", ylim=(max(map(len, traces)) - 0.5, -0.5))
    handles = [Patch(color=color, label=label) for label, color in _CELLS.values()]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(_CELLS), frameon=False, fontsize=9)
    return figure
