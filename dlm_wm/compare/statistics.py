"""What a comparison's rows show, with 95% intervals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

from dlm_wm.compare.experiment import BIAS_ALONE, UNMARKED, Row, ladder_of
from dlm_wm.embed.policies import POLICIES

MOST_PASSES = 1.25  # over unmarked text, for a policy to be recommended
FEWEST_PROMPTS = 8  # with fewer, a bootstrap's interval is far too narrow
_RESAMPLES = 2000


class Estimate(NamedTuple):
    """A value with its 95% interval. What could not be estimated is NaN."""

    value: float
    low: float
    high: float

    @property
    def known(self) -> bool:
        return not np.isnan(self.value)

    def show(self, style: str) -> str:
        if not self.known:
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
        return np.array([row.get(name) for row in self.of(arm)], float)

    def exact(self, arm: str, edit: str | None = None) -> Estimate:
        return share([(row["edits"][edit] if edit else row["outcome"]) == "exact" for row in self.of(arm)])

    def wrong(self, arm: str) -> int:
        return sum([row["outcome"], *row["edits"].values()].count("wrong") for row in self.of(arm))

    def costs(self, arm: str, measure: str = "log_perplexity") -> np.ndarray:
        """For each prompt, the nats a token by which the arm is worse than unmarked text."""
        return self.column(arm, measure) - self.column(UNMARKED, measure)

    def passes(self, arm: str) -> Estimate:
        return mean(self.column(arm, "forward_passes") / self.column(UNMARKED, "forward_passes").mean())

    def ratio(self, policy: str, other: str = BIAS_ALONE, measure: str = "log_perplexity") -> Estimate:
        """A policy's evidence over another's at equal cost, from three paces of each. The bootstrap is by prompt."""
        ladders = ladder_of(policy), ladder_of(other)
        if policy == other or not {*ladders[0], *ladders[1]} <= set(self.arms):
            return UNKNOWN
        table = np.array(
            [[[self.column(arm, "evidence"), self.costs(arm, measure)] for arm in each] for each in ladders]
        )
        table = table[..., ~np.isnan(table).any(axis=(0, 1, 2))]
        count = table.shape[-1]
        if count < FEWEST_PROMPTS:
            return UNKNOWN
        draws = np.vstack([np.arange(count), np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))])
        bits, cost = table[..., draws].mean(axis=-1).transpose(2, 0, 1, 3)  # each (policy, pace, draw)
        # Evidence gets dearer as it grows, so its price is at least the average so far.
        (weak_bits, _, strong_bits), (weak_cost, _, strong_cost) = bits.mean(axis=0), cost.mean(axis=0)
        slope = (strong_cost - weak_cost) / np.maximum(strong_bits - weak_bits, 1)
        price = np.maximum(np.maximum(slope, strong_cost / np.maximum(strong_bits, 1)), 1e-3)
        # Each goes half the way to the other's cost, so that swapping the two inverts the ratio.
        moved = bits.mean(axis=1) + (cost.mean(axis=(0, 1)) - cost.mean(axis=1)) / price
        # Past a ladder's ends the price is a guess, which may narrow a gap but not widen it.
        measured = moved.clip(bits.min(axis=1), bits.max(axis=1))
        ratios = np.median([np.divide(*np.maximum(each, 1)) for each in (moved, measured, np.ones_like(moved))], axis=0)
        return Estimate(float(ratios[0]), *np.quantile(ratios[1:], [0.025, 0.975]).tolist())

    def unranked(self, policy: str) -> list[str]:
        """The policies that the data put neither above this one nor below it."""
        ratios = {other: self.ratio(policy, other) for other in self.policies if other != policy}
        return [other for other, ratio in ratios.items() if not (ratio.low > 1 or ratio.high < 1)]

    def recommendation(self) -> str:
        ratios = {arm: ratio for arm in self.policies if (ratio := self.ratio(arm)).known}
        if not ratios:
            return f"No recommendation: it takes {FEWEST_PROMPTS} prompts, the ladder, the policy none and another."
        better = {arm: each for arm, each in ratios.items() if each.low > 1 and self.passes(arm).value <= MOST_PASSES}
        best = max(better or ratios, key=lambda arm: ratios[arm].value)
        figures = (
            f"{ratios[best].show('.2f')} times the evidence of none, for {self.passes(best).value:.2f}× the forward "
            "passes"
        )
        chosen = best if better else BIAS_ALONE
        if better:
            advice = f"Use {best}. At equal quality cost it gives {figures}."
            if (by_regret := self.ratio(best, measure="regret")).high < 1:
                advice += f" But at equal regret it gives {by_regret.show('.2f')}: read its texts for loops."
        else:
            advice = (
                f"Use none. At equal quality cost, no policy was shown to beat the bias alone within {MOST_PASSES}× "
                f"the forward passes. The best, {best}, gave {figures}."
            )
        if open_ := self.unranked(chosen):
            advice += f" These data cannot rank {chosen} against {', '.join(open_)}; more prompts may."
        exact = self.exact(chosen).value
        return advice + (f" Only {exact:.0%} of its texts were read: raise --length or --pace." if exact < 0.9 else "")
