"""The two questions about a stretch of pairs: is the mark there, and whose is it?"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dlm_wm.detect import posterior
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.recovery import Found, check_algorithm, recover
from dlm_wm.detect.recovery.observations import Observations, observe
from dlm_wm.detect.recovery.parity import best_words
from dlm_wm.detect.recovery.suspects import Suspects
from dlm_wm.detect.significance import evidence_of
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.layout import TABULATED


@dataclass(frozen=True)
class Verdict:
    values: np.ndarray  # of the identity that fits best
    pairs: int
    matches: int
    evidence: float  # -log2 p, had that identity been the only one tried
    cost: float  # bits paid for all else that was tried
    error: float  # the chance that the identity is wrong, given that there is one
    uncertain_fragments: int
    gave_up: bool
    weighted: bool = False

    @property
    def margin(self) -> float:
        """-log2 of the p-value."""
        return self.evidence - self.cost

    @property
    def named(self) -> bool:
        return self.error < posterior.NAME_BELOW

    def paying(self, bits: float) -> "Verdict":
        return replace(self, cost=self.cost + bits)


def strongest(*verdicts: Verdict) -> Verdict:
    return max(verdicts, key=lambda verdict: verdict.margin)


class IdentityDecoder:
    """Tests pairs for any identity (`blind`), for those of a list (`suspects`), or for both.

    Below a margin of `naming_from` bits it does not work out how sure the identity is, and names nobody.
    """

    def __init__(
        self,
        fingerprint: Fingerprint,
        algorithm: str = "auto",
        suspects: Suspects | None = None,
        blind: bool = True,
        naming_from: float = -math.inf,
    ) -> None:
        self.fingerprint, self.layout, self.suspects = fingerprint, fingerprint.layout, suspects
        check_algorithm(algorithm, self.layout.widths[0])
        self._algorithm, self._naming_from = algorithm, naming_from
        # Naming decides which windows are tested, so format 1 keeps the blunter guards, and with them its p-values.
        self._sharp = self.layout.parity and fingerprint.key.format.sharp_guards
        self.cheap = self.layout.widths[0] <= TABULATED
        self.blind = suspects is None or (blind and self.cheap)

    @property
    def least_cost(self) -> float:
        """Bits paid for the identities tried, in the cheapest test."""
        return math.log2(len(self.suspects)) + self.blind if self.suspects else self.layout.payload

    def __call__(self, pairs: Pairs) -> Verdict:
        forest = pairs.forest()
        fragments = observe(self.fingerprint, forest)
        if self.blind or self.cheap:
            found = [recover(fragment, self._algorithm) for fragment in fragments]
        else:
            none = np.zeros(0, np.int32)
            found = [Found(none, np.zeros((0, len(fragment)), bool), none) for fragment in fragments]

        # The identities that fit best, with their scores. Without parity each fragment is decided alone.
        leaders = np.zeros((0, len(found)), np.uint64), np.zeros(0, int)
        if self.layout.parity:
            leaders = best_words(fragments, found)
        weigh, verdicts = partial(self._weigh, forest, fragments, found, leaders), []
        words = leaders[0] if self.layout.parity else np.array([each.values[:1] for each in found if self.blind]).T
        if self.blind:
            verdicts.append(weigh(words[0]))
        if self.suspects and (listed := self.suspects.best(fragments, words)):
            verdicts.append(weigh(*listed, listed=len(self.suspects)))
        best = max(verdicts, key=lambda verdict: (verdict.named, verdict.margin))
        return best.paying(self.blind and self.suspects is not None)

    def holds(self, pairs: Pairs, values: np.ndarray) -> np.ndarray:
        contexts, slot = np.unique(pairs.context, return_inverse=True)
        return self.fingerprint.points(contexts).demands(values)[slot] == self.fingerprint.colors(pairs.successor)

    def recounted(self, verdict: Verdict, pairs: Pairs) -> Verdict:
        """The verdict with the evidence that other pairs give for its identity."""
        forest = pairs.forest()
        pairs_counted, matches, bits = self._count(forest, self.holds(forest, verdict.values), verdict.values)
        return replace(verdict, pairs=pairs_counted, matches=matches, evidence=bits)

    def _count(self, forest: Pairs, held: np.ndarray, values: np.ndarray) -> tuple[int, int, float]:
        if self.layout.paper and (values < 2).any():
            # A constant polynomial demands one color everywhere, so only distinct successors are independent trials.
            firsts = np.unique(forest.successor, return_index=True)[1]
            forest, held = forest[firsts], held[firsts]
        return len(held), int(held.sum()), evidence_of(held, forest.weights, 1 / self.layout.colors)

    def _weigh(
        self,
        forest: Pairs,
        fragments: list[Observations],
        found: list[Found],
        leaders: tuple[np.ndarray, np.ndarray],
        values: np.ndarray,
        listed_rivals: np.ndarray | None = None,
        listed: int = 0,
    ) -> Verdict:
        hits = [fragment.hits(values[j : j + 1])[0] for j, fragment in enumerate(fragments)]
        held = np.empty(len(forest), bool)
        for fragment, each in zip(fragments, hits, strict=True):
            held[fragment.place] = each
        cost = math.log2(listed) if listed else float(self.layout.payload)
        gave_up, weighted = any(each.gave_up for each in found), forest.weights is not None
        verdict = Verdict(values, *self._count(forest, held, values), cost, 1.0, len(fragments), gave_up, weighted)
        if verdict.margin < self._naming_from:
            return verdict

        runners_up = leaders[1][(leaders[0] != values).any(axis=1)]
        likelihoods = posterior.Likelihoods(self.layout, fragments, found, values, hits, runners_up)
        doubts = likelihoods.doubts
        error = likelihoods.listed_error(listed, listed_rivals) if listed else likelihoods.blind_error()
        if not listed and error < posterior.NAME_BELOW and len(fragments) > 1:
            # Fragments from two authors would add up to a third, who wrote nothing.
            doubts = posterior.second_author(fragments, found, hits, self._sharp)
            error += doubts.sum() + posterior.splice_error(self.layout, fragments, hits, self._sharp)
        uncertain = max(1, int((doubts >= posterior.NAME_BELOW / len(doubts)).sum())) * (error >= posterior.NAME_BELOW)
        return replace(verdict, error=min(1.0, float(error)), uncertain_fragments=int(uncertain))
