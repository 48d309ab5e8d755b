"""How likely it is that a recovered identity is not the one that was put in. Likelihoods are in bits over chance."""

import numpy as np

from dlm_wm.detect.colored.recovery import Leaders
from dlm_wm.detect.colored.recovery.observations import Observations
from dlm_wm.detect.significance import evidence_of, pair_bits
from dlm_wm.scheme.layout import Layout

NAME_BELOW = 1e-3
SPLICE_PRIOR = 1 / 16
_SECOND_AUTHOR = 12  # bits by which a rival must beat chance to count as one
_LUCK = 6  # bits that the best of a few mixes of two authors shows by chance in its inferred fragment
_CONTRADICTED = -3  # bits by which a listed identity's fragment may trail the average value
_EDGES = np.concatenate([[0], np.geomspace(0.004, 0.2, 12), np.linspace(0.25, 1, 16)])
_PRIOR = np.log2(np.diff(_EDGES))
_total = np.logaddexp2.reduce


def rate_grid(colors: int, weights: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """(rates, 1) twice: the bits of a holding and of a failing pair. The true rate is unknown, so we sum over these."""
    return pair_bits(1 / colors + (1 - 1 / colors) * (_EDGES[1:] + _EDGES[:-1])[:, None] / 2, colors, weights)


def wrong_odds(layout: Layout, own: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """(..., fragments): log2 of the odds that each fragment is wrong, against all being right.

    own, rivals: (..., rates, fragments), the likelihood of each fragment's value and of all its other values.
    """
    ratio = rivals - own
    grown = np.logaddexp2(0, ratio)
    others = grown.sum(axis=-1, keepdims=True) - grown
    if layout.parity:  # another fragment must be wrong too, and by just what keeps the xor at zero
        others += np.log2(-np.expm1(-others * np.log(2)) + 1e-300) - layout.widths[-1]
    right = _PRIOR[:, None] + own.sum(axis=-1, keepdims=True)
    return _total(right + ratio + others, axis=-2) - _total(right, axis=-2)


def any_wrong(layout: Layout, odds: np.ndarray) -> np.ndarray:
    """From each fragment's odds to a bound on the identity's. With parity every wrong one is counted at least twice."""
    return _total(odds, axis=-1) - layout.parity


def chance_of(odds: np.ndarray | float) -> np.ndarray:
    return np.exp2(odds - np.logaddexp2(0, odds))


class Likelihoods:
    """One identity against its rivals. `runners_up` are the scores of the rivals that parity decoding came across."""

    def __init__(
        self,
        layout: Layout,
        fragments: list[Observations],
        found: list[Leaders],
        values: np.ndarray,
        hits: list[np.ndarray],
        runners_up: np.ndarray,
    ) -> None:
        self._layout = layout
        # At each rate, a value's bits are its score times a slope, plus what the fragment's pairs say if all fail.
        gain, loss = rate_grid(layout.colors, None if fragments[0].weights is None else np.ones(1))
        self._slope, self._base = gain - loss, np.stack([_all_failing(each) for each in fragments], axis=1)
        scores = [each.scores(held) for each, held in zip(fragments, hits, strict=True)]
        self._own = self._base + self._slope * scores
        rivals = [self._rivals(*each) for each in zip(fragments, found, values, strict=True)]
        self._others = self._base + np.stack(rivals, axis=1)
        odds = wrong_odds(layout, self._own, self._others)
        self._odds = np.logaddexp2(any_wrong(layout, odds), self._odds_of(np.bincount(runners_up)))
        self.doubts = chance_of(odds)

    def blind_error(self) -> float:
        """The chance of a wrong name, if all identities were equally likely beforehand."""
        return float(chance_of(self._odds))

    def listed_error(self, listed: int, rival_histogram: np.ndarray | None) -> float:
        """The chance of a wrong name, if a list was as likely as not to hold the author.

        An author who is not listed can share fragments with someone who is, so every other identity stays a rival.
        Listed rivals that were not scored count at their expectation, which is that of the unlisted ones.
        """
        likeliest = np.argmax(_PRIOR + self._own.sum(axis=1))
        over_average = self._own - np.logaddexp2(self._own, self._others) + self._layout.widths
        if over_average[likeliest].min() < _CONTRADICTED:
            return 1.0
        unlisted = self._odds + np.log2(listed) - self._layout.payload
        rivals = unlisted if rival_histogram is None else self._odds_of(rival_histogram)
        return float(chance_of(np.logaddexp2(unlisted, rivals)))

    def _odds_of(self, histogram: np.ndarray) -> float:
        """Of whole identities with these scores."""
        theirs = self._base.sum(axis=1) + self._mass(histogram)
        return _total(_PRIOR + theirs) - _total(_PRIOR + self._own.sum(axis=1))

    def _mass(self, histogram: np.ndarray) -> np.ndarray:
        scores = np.flatnonzero(histogram)
        return _total(self._slope * scores + np.log2(histogram[scores]), axis=1, initial=-np.inf)

    def _rivals(self, fragment: Observations, found: Leaders, value: int) -> np.ndarray:
        if (histogram := found.histogram()) is not None:
            histogram[found.scores[found.values == value]] -= 1
            return self._mass(histogram)
        # Unseen rivals count at their expectation. One demand decides all the pairs of a context together.
        contexts, slot = np.unique(fragment.context, return_inverse=True)
        table = np.zeros((len(contexts), fragment.colors), int)
        np.add.at(table, (slot, fragment.color), fragment.weight)
        kinds, times = np.unique(np.sort(table), axis=0, return_counts=True)
        return fragment.width + times @ (_total(kinds[:, None] * self._slope, axis=2) - np.log2(fragment.colors))


def _all_failing(fragment: Observations) -> np.ndarray:
    if fragment.weights is None:
        return rate_grid(fragment.colors)[1][:, 0] * len(fragment)
    counts = np.bincount(fragment.weights)
    return rate_grid(fragment.colors, np.arange(len(counts)))[1] @ counts


def second_author(
    fragments: list[Observations], found: list[Leaders], hits: list[np.ndarray], sharp: bool
) -> np.ndarray:
    """In which fragments another value explains the pairs that the winner does not, well enough to win elsewhere.

    `sharp` is for keys with parity. A mix of two authors then has a fragment that fits by luck alone, so the stronger
    the weakest fragment is, the more a rival must show.
    """
    own, rival = np.zeros((2, len(fragments)))
    for j, (fragment, each, held) in enumerate(zip(fragments, found, hits, strict=True)):
        chance, other = 1 / fragment.colors, each.hits[np.argmax(fragment.scores(each.hits & ~held))]
        own[j] = evidence_of(held, fragment.weights, chance)
        # Under the paper's scheme S xor 1 holds wherever S fails, so a rival must beat chance on all pairs too.
        if fragment.scores(other) > 1.25 * chance * fragment.weight.sum():
            rival[j] = evidence_of(other[~held], None if fragment.weights is None else fragment.weights[~held], chance)
    excess = np.where(rival > own / 3, rival, 0) - [fragment.width for fragment in fragments]
    unlucky = sharp * np.clip(own.min() - _LUCK, 0, _SECOND_AUTHOR / 2)
    return (excess > _SECOND_AUTHOR) | ((excess > 0) & (excess.sum() > _SECOND_AUTHOR / 2 + unlucky))


def splice_error(layout: Layout, fragments: list[Observations], hits: list[np.ndarray], sharp: bool) -> float:
    """The chance that some fragments come from the text before a cut and the rest from another author after it."""
    pairs = sum(map(len, hits))
    score = sum(fragment.scores(held) for fragment, held in zip(fragments, hits, strict=True))
    rate = (score + 1) / (sum(int(fragment.weight.sum()) for fragment in fragments) + 2)
    bits = np.zeros((len(fragments), pairs))
    for row, fragment, held in zip(bits, fragments, hits, strict=True):
        row[fragment.place] = np.where(held, *pair_bits(rate, layout.colors, fragment.weights))
    before = bits.cumsum(axis=1)
    after = before[:, -1:] - before
    # At each cut every fragment gives up its weaker side, but they cannot all give up the same one.
    early, turn = before >= after, np.abs(before - after)
    luck = np.maximum(before, after).clip(0, layout.widths[-1])  # with parity, one of them fits by luck alone
    if sharp:  # and it is not the one that turns: if all the others were one author's, it would be theirs too
        one_sided = (early.sum(axis=0) - early) % (len(fragments) - 1) == 0
        least, next_least = np.sort(turn, axis=0)[:2]
        lost = (luck + one_sided * np.where(turn == least, next_least, least)).min(axis=0)
    else:
        lost = (early.all(axis=0) | ~early.any(axis=0)) * turn.min(axis=0) + layout.parity * luck.min(axis=0)
    lost += np.minimum(before, after).sum(axis=0)
    return float(chance_of(_total(-lost) + np.log2(SPLICE_PRIOR / pairs)))
