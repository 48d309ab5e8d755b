"""How likely it is that a recovered identity is not the one that was put in. Likelihoods are in bits over chance."""

import numpy as np

from dlm_wm.detect.observations import Observations
from dlm_wm.detect.recovery import Found
from dlm_wm.detect.significance import evidence, pair_bits

NAME_BELOW = 1e-3
SPLICE_PRIOR = 1 / 16
_SECOND_AUTHOR = 12  # bits by which a rival must beat chance to count as one
_CONTRADICTED = -3  # bits by which a listed identity's fragment may trail the average value
_EDGES = np.concatenate([[0], np.geomspace(0.004, 0.2, 12), np.linspace(0.25, 1, 16)])
_total = np.logaddexp2.reduce


class Likelihoods:
    """One identity against its rivals. The rate at which pairs hold is unknown, so arrays have a row for each rate."""

    def __init__(self, fragments: list[Observations], found: list[Found], values: np.ndarray, hits: list[np.ndarray]):
        colors = fragments[0].colors
        rates = 1 / colors + (1 - 1 / colors) * (_EDGES[1:] + _EDGES[:-1]) / 2
        self._gain, self._loss = pair_bits(rates[:, None], colors)
        self._prior = np.log2(np.diff(_EDGES))
        self._fragments = fragments
        own = np.hstack([self._of(held.sum(), len(held)) for held in hits])
        rivals = np.stack([self._rivals(*each) for each in zip(fragments, found, values, strict=True)], axis=1)
        either = np.logaddexp2(own, rivals)
        self._own, self._either = own, either
        self._right = _total(self._prior + own.sum(axis=1))
        self._wrong = _total(self._prior[:, None] + either.sum(axis=1, keepdims=True) - either + rivals, axis=0)

    def blind_errors(self) -> np.ndarray:
        """For each fragment, the chance that it is wrong, if all identities were equally likely beforehand."""
        return np.exp2(self._wrong - _total(self._prior + self._either.sum(axis=1)))

    def listed_error(self, listed: int, rival_histogram: np.ndarray) -> float:
        """The chance of a wrong name, if a list was as likely as not to hold the author.

        An author who is not listed can share fragments with someone who is, so every other identity stays a rival.
        """
        widths = np.array([fragment.width for fragment in self._fragments])
        likeliest = np.argmax(self._prior + self._own.sum(axis=1))
        if (self._own - self._either + widths)[likeliest].min() < _CONTRADICTED:
            return 1.0
        others = _total(self._prior + self._mass(rival_histogram, sum(map(len, self._fragments))))
        wrong = np.logaddexp2(others, _total(self._wrong) + np.log2(listed) - widths.sum())
        return float(np.exp2(wrong - np.logaddexp2(wrong, self._right)))

    def _of(self, matches: np.ndarray, pairs: np.ndarray | int) -> np.ndarray:
        return matches * self._gain + (pairs - matches) * self._loss

    def _mass(self, histogram: np.ndarray, pairs: int) -> np.ndarray:
        counts = np.flatnonzero(histogram)
        return _total(self._of(counts, pairs) + np.log2(histogram[counts]), axis=1, initial=-np.inf)

    def _rivals(self, fragment: Observations, found: Found, value: int) -> np.ndarray:
        if found.histogram is not None:
            histogram = found.histogram.copy()
            histogram[found.hits[found.values == value].sum(axis=1)] -= 1
            return self._mass(histogram, len(fragment))
        # Unseen rivals count at their expectation. One demand decides all the pairs of a context together.
        contexts, slot = np.unique(fragment.context, return_inverse=True)
        table = np.zeros((len(contexts), fragment.colors), int)
        np.add.at(table, (slot, fragment.color), 1)
        kinds, times = np.unique(np.sort(table), axis=0, return_counts=True)
        each = _total(self._of(kinds[:, None], kinds.sum(axis=1)[:, None, None]), axis=2) - np.log2(fragment.colors)
        return fragment.width + times @ each


def second_author(fragment: Observations, found: Found, held: np.ndarray) -> bool:
    """Whether another value explains the pairs that the winner does not, well enough to win a fragment elsewhere."""
    if len(found.values) == 0:
        return False
    chance = 1 / fragment.colors
    rival = found.hits[np.argmax(found.hits[:, ~held].sum(axis=1))]
    bits = min(evidence(rival.sum(), len(held), chance), evidence(rival[~held].sum(), (~held).sum(), chance))
    return bits > max(fragment.width + _SECOND_AUTHOR, evidence(held.sum(), len(held), chance) / 3)


def splice_error(fragments: list[Observations], hits: list[np.ndarray]) -> float:
    """The chance that some fragments come from the text before a cut and the rest from another author after it."""
    pairs = sum(map(len, hits))
    if len(fragments) < 2 or pairs < 2:
        return 0.0
    gain, loss = pair_bits((sum(held.sum() for held in hits) + 1) / (pairs + 2), fragments[0].colors)
    bits = np.zeros((len(fragments), pairs))
    for row, fragment, held in zip(bits, fragments, hits, strict=True):
        row[fragment.place] = np.where(held, gain, loss)
    before = bits.cumsum(axis=1)
    after = before[:, -1:] - before
    # At each cut every fragment gives up its weaker side, but they cannot all give up the same one.
    one_sided = (before < after).all(axis=0) | (before >= after).all(axis=0)
    lost = np.minimum(before, after).sum(axis=0) + one_sided * np.abs(before - after).min(axis=0)
    odds = _total(-lost) + np.log2(SPLICE_PRIOR / pairs)
    return float(np.exp2(odds - np.logaddexp2(0, odds)))
