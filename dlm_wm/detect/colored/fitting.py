"""The payload that fits one window best, and whether it is sure enough to be named."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dlm_wm.detect.candidates import Candidates
from dlm_wm.detect.colored import posterior
from dlm_wm.detect.colored.recovery import Leaders, check_algorithm, recover
from dlm_wm.detect.colored.recovery.counting import count_listed
from dlm_wm.detect.colored.recovery.observations import Observations, observe
from dlm_wm.detect.colored.recovery.parity import best_payloads
from dlm_wm.detect.corrections import Corrections, payload_factor
from dlm_wm.detect.decoder import Fit
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.significance import evidence_of
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import from_fragments
from dlm_wm.scheme.layout import TABULATED

_RESCORED = 32  # listed payloads whose bounds are replaced by exact scores


class Fitter:
    """Tests pairs for any identity (`blind`), for those of a list (`candidates`), or for both.

    Below a significance of `naming_from` bits it does not work out how sure the identity is, and names nobody.
    """

    def __init__(
        self,
        fingerprint: Fingerprint,
        algorithm: str = "auto",
        candidates: Candidates | None = None,
        blind: bool = True,
        naming_from: float = -math.inf,
    ) -> None:
        self.fingerprint, self.layout, self.candidates = fingerprint, fingerprint.layout, candidates
        check_algorithm(algorithm, self.layout.widths[0])
        self._algorithm, self._naming_from = algorithm, naming_from
        # Format 1 keeps the stricter guards that it was released with, so that its texts keep their answers.
        self._sharp_guards = self.layout.parity and fingerprint.key.format.sharp_guards
        self.tabulated = self.layout.widths[0] <= TABULATED
        self.blind = candidates is None or (blind and self.tabulated)
        self._blind_factor = payload_factor(2**self.layout.payload, self.blind and candidates is not None)
        self.fewest_payloads = payload_factor(candidates.payloads, self.blind) if candidates else self._blind_factor

    def __call__(self, pairs: Pairs) -> Fit:
        forest = pairs.forest()
        fragments = observe(self.fingerprint, forest)
        if self.blind or self.tabulated:
            found = [recover(fragment, self._algorithm) for fragment in fragments]
        else:
            none = np.zeros(0, np.int32)
            found = [Leaders(none, np.zeros((0, len(fragment)), bool), none) for fragment in fragments]

        # The identities that fit best, with their scores. Without parity each fragment is decided alone.
        leaders = np.zeros((0, len(found)), np.uint64), np.zeros(0, int)
        if self.layout.parity:
            leaders = best_payloads(fragments, found)
        test, fits = partial(self._test, forest, fragments, found, leaders), []
        payloads = leaders[0] if self.layout.parity else np.array([each.values[:1] for each in found if self.blind]).T
        if self.blind:
            fits.append(test(payloads[0]))
        if self.candidates and (listed := self._best_listed(self.candidates, fragments, payloads)):
            fits.append(test(*listed, listed=self.candidates.payloads))
        return max(fits, key=lambda fit: (fit.named, fit.significance))

    def _best_listed(
        self, candidates: Candidates, fragments: list[Observations], leaders: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None] | None:
        """The listed payload with the highest score, and a histogram of the other listed ones' scores."""
        if not candidates.enumerable and self.tabulated:
            key = self.fingerprint.key
            return next(((values, None) for values in leaders if from_fragments(key, values) in candidates), None)
        columns = list(zip(fragments, candidates.values.T, strict=True))
        counts, top = np.zeros(candidates.payloads, int), np.arange(candidates.payloads)
        if candidates.payloads > _RESCORED:
            counts += sum(count_listed(fragment, values) for fragment, values in columns)
            top = np.argpartition(-counts, _RESCORED)[:_RESCORED]
        counts[top] = sum(fragment.scores(fragment.hits(values[top])) for fragment, values in columns)
        winner = top[np.argmax(counts[top])]
        return candidates.values[winner], np.bincount(np.delete(counts, winner))

    def holds(self, pairs: Pairs, values: np.ndarray) -> np.ndarray:
        contexts, slot = np.unique(pairs.context, return_inverse=True)
        return self.fingerprint.points(contexts).demands(values)[slot] == self.fingerprint.colors(pairs.successor)

    def recounted(self, fit: Fit, pairs: Pairs) -> Fit:
        """The fit with the evidence that other pairs give for its identity."""
        forest = pairs.forest()
        pairs_counted, matches, bits = self._count(forest, self.holds(forest, fit.values), fit.values)
        return replace(fit, pairs=pairs_counted, matches=matches, evidence=bits)

    def _count(self, forest: Pairs, held: np.ndarray, values: np.ndarray) -> tuple[int, int, float]:
        if self.layout.paper and (values < 2).any():
            # A constant polynomial demands one color everywhere, so only distinct successors are independent trials.
            firsts = np.unique(forest.successor, return_index=True)[1]
            forest, held = forest[firsts], held[firsts]
        return len(held), int(held.sum()), evidence_of(held, forest.weights, 1 / self.layout.colors)

    def _test(
        self,
        forest: Pairs,
        fragments: list[Observations],
        found: list[Leaders],
        leaders: tuple[np.ndarray, np.ndarray],
        values: np.ndarray,
        listed_rivals: np.ndarray | None = None,
        listed: int = 0,
    ) -> Fit:
        hits = [fragment.hits(values[j : j + 1])[0] for j, fragment in enumerate(fragments)]
        held = np.empty(len(forest), bool)
        for fragment, each in zip(fragments, hits, strict=True):
            held[fragment.place] = each
        corrections = Corrections(payloads=self.fewest_payloads if listed else self._blind_factor)
        gave_up, weighted = any(each.gave_up for each in found), forest.weights is not None
        fit = Fit(values, *self._count(forest, held, values), corrections, False, len(fragments), gave_up, weighted)
        if fit.significance < self._naming_from:
            return fit

        runners_up = leaders[1][(leaders[0] != values).any(axis=1)]
        likelihoods = posterior.Likelihoods(self.layout, fragments, found, values, hits, runners_up)
        doubts = likelihoods.doubts
        error = likelihoods.listed_error(listed, listed_rivals) if listed else likelihoods.blind_error()
        if not listed and error < posterior.NAME_BELOW and len(fragments) > 1:
            # Fragments from two authors would add up to a third, who wrote nothing.
            doubts = posterior.second_author(fragments, found, hits, self._sharp_guards)
            error += doubts.sum() + posterior.splice_error(self.layout, fragments, hits, self._sharp_guards)
        uncertain = max(1, int((doubts >= posterior.NAME_BELOW / len(doubts)).sum())) * (error >= posterior.NAME_BELOW)
        return replace(fit, named=bool(error < posterior.NAME_BELOW), uncertain_fragments=int(uncertain))
