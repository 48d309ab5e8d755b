"""Means with 95% intervals, differences paired by prompt, and the recommendation that follows from them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from dlm_wm.compare.experiment import BIAS_ALONE, STRONG, UNMARKED, WEAK, Row
from dlm_wm.embed.policies import POLICIES

MOST_PASSES = 1.5  # over unmarked text, for a policy to be recommended
_RESAMPLES = 2000


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def show(self, style: str) -> str:
        if np.isnan(self.value):
            return "–"
        interval = "" if np.isnan(self.low) else f" [{self.low:{style}}, {self.high:{style}}]"
        return f"{self.value:{style}}{interval}"

    def within(self, least: float, most: float = np.inf) -> "Estimate":
        """Student's interval can reach past the values that a measure can take."""
        return Estimate(*np.clip(self, least, most).tolist())


UNKNOWN = Estimate(np.nan, np.nan, np.nan)


def mean(values: np.ndarray) -> Estimate:
    """With Student's interval."""
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return UNKNOWN._replace(value=float(values[0])) if len(values) else UNKNOWN
    middle, half = values.mean(), stats.t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return Estimate(float(middle), float(middle - half), float(middle + half))


def share(flags: list[bool]) -> Estimate:
    """With Wilson's interval."""
    if not flags:
        return UNKNOWN
    interval = stats.binomtest(sum(flags), len(flags)).proportion_ci(method="wilson")
    return Estimate(sum(flags) / len(flags), interval.low, interval.high)


@dataclass(frozen=True)
class Results:
    """Every arm has a row for every prompt, in the same order."""

    rows: list[Row]

    @property
    def arms(self) -> list[str]:
        return list(dict.fromkeys(row["arm"] for row in self.rows))

    @property
    def policies(self) -> list[str]:
        return [arm for arm in self.arms if arm in POLICIES]

    def of(self, arm: str) -> list[Row]:
        return [row for row in self.rows if row["arm"] == arm]

    def column(self, arm: str, name: str) -> np.ndarray:
        return np.array([row[name] for row in self.of(arm)], float)

    def exact(self, arm: str, edit: str | None = None) -> Estimate:
        return share([(row["edits"][edit] if edit else row["outcome"]) == "exact" for row in self.of(arm)])

    def wrong(self, arm: str) -> int:
        return sum([row["outcome"], *row["edits"].values()].count("wrong") for row in self.of(arm))

    def costs(self, arm: str) -> np.ndarray:
        return self.column(arm, "log_perplexity") - self.column(UNMARKED, "log_perplexity")

    def passes(self, arm: str) -> Estimate:
        return mean(self.column(arm, "forward_passes") / self.column(UNMARKED, "forward_passes").mean())

    def gain_at_equal_cost(self, arm: str) -> Estimate:
        """Bits of evidence over the bias alone, had that been turned up or down to cost as much as this arm."""
        if WEAK not in self.arms or arm == BIAS_ALONE or arm not in POLICIES:
            return UNKNOWN
        names = (arm, BIAS_ALONE, WEAK, STRONG)
        table = np.array([[self.column(name, "evidence"), self.costs(name)] for name in names])
        table = table[..., ~np.isnan(table).any(axis=(0, 1))]
        count = table.shape[-1]
        if count < 3:
            return UNKNOWN
        draws = np.vstack([np.arange(count), np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))])
        (bits, cost), (usual_bits, usual_cost), weak, strong = table[..., draws].mean(axis=-1)
        # Evidence gets dearer as it grows, so its price is at least the average so far.
        slope, average = (
            (strong[1] - weak[1]) / np.maximum(strong[0] - weak[0], 1),
            strong[1] / np.maximum(strong[0], 1),
        )
        gains = bits - usual_bits - (cost - usual_cost) / np.maximum(np.maximum(slope, average), 1e-3)
        return Estimate(float(gains[0]), *np.quantile(gains[1:], [0.025, 0.975]).tolist())

    def recommendation(self) -> str:
        gains = {arm: gain for arm in self.policies if not np.isnan((gain := self.gain_at_equal_cost(arm)).value)}
        if not gains:
            return "No recommendation: it takes 3 prompts, the policy none at three strengths, and another policy."
        better = {arm: gain for arm, gain in gains.items() if gain.low > 0 and self.passes(arm).value <= MOST_PASSES}
        best = max(better or gains, key=lambda arm: gains[arm].value)
        figures = f"{gains[best].show('+.0f')} bits of evidence for {self.passes(best).value:.2f}× the forward passes"
        if better:
            advice = f"Use {best}. At equal quality cost it gives {figures}."
        else:
            advice = (
                f"Use none. At equal quality cost, no policy was shown to beat the bias alone within {MOST_PASSES}× "
                f"the forward passes. The best, {best}, gave {figures}; more prompts would narrow that interval."
            )
        exact = self.exact(best if better else BIAS_ALONE).value
        return advice + (f" Only {exact:.0%} of its texts were read: raise --length or --pace." if exact < 0.9 else "")
