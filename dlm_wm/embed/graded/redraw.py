"""Keyed draws in a loop that chooses its positions after it has drawn their tokens.

The loop draws and chooses as it always does. Each chosen token is then drawn again by the key, among the tokens that
would have been chosen too. So the schedule stays the loop's own, and so does the distribution. It runs on the host,
since each token waits for its neighbor.
"""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from dlm_wm.embed.canvas import UNDECIDED, Candidates
from dlm_wm.embed.tokens import to_device
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.graded import RANK_BITS
from dlm_wm.scheme.vocabulary import DUMMY


class Ranks(NamedTuple):
    """How a loop chose in one step. Arrays are (batch, length)."""

    where: np.ndarray  # the positions that have logits
    chosen: np.ndarray
    rivals: np.ndarray  # the masks that were ranked by their drawn token, and lost
    confidence: np.ndarray | None  # of each drawn token, if the loop shows it
    threshold: float  # the confidence from which the loop commits a token whatever its rank


def redraw_chosen(
    fingerprint: Fingerprint,
    payloads: np.ndarray,
    output: np.ndarray,
    ranks: Ranks,
    logits: torch.Tensor,
    found: Candidates,
    temperature: float,
    seeds: Sequence[int] | None,
) -> np.ndarray:
    """`output` (batch, length), as the loop would leave it, with the chosen tokens drawn again.

    logits and found belong to the m positions in `ranks.where`. The logits are those that the loop drew from, with
    any bias, and the candidates were found without it.
    """
    output, number = output.copy(), ranks.where.cumsum().reshape(output.shape) - 1
    used = (ranks.chosen | (ranks.rivals & (ranks.confidence is None)))[ranks.where]
    totals = np.zeros((len(used), 1))
    totals[used, 0] = (logits[to_device(used, logits.device)].float() / temperature).logsumexp(1).cpu().numpy()
    biased = logits.gather(1, found.tokens).float()
    lifted = found.liftable & (biased != found.logits).any(1, keepdim=True)
    tokens, scores, groups = (each.cpu().numpy() for each in (found.tokens, biased, lifted))
    log_probs = scores / temperature - totals
    for row in np.flatnonzero(ranks.chosen.any(axis=1)).tolist():
        columns, lost = np.flatnonzero(ranks.chosen[row]), ranks.rivals[row]
        rng = np.random.default_rng([zlib.crc32(output[row][output[row] >= 0].tobytes()), seeds[row] if seeds else 0])
        if ranks.confidence is not None:
            rival = float(ranks.confidence[row, lost].max(initial=0))
        else:
            own = np.exp(log_probs[number[row, columns]]) * (tokens[number[row, columns]] == output[row, columns, None])
            rival = _likely_rival(log_probs[number[row, lost]], min(own.sum(axis=1).min(), ranks.threshold), rng)
        text = _Text(fingerprint, payloads[row], output[row], ranks.chosen[row] | (output[row] == UNDECIDED), rng)
        for column, i in zip(columns.tolist(), number[row, columns].tolist(), strict=True):
            choice = Choice(column, tokens[i], log_probs[i], groups[i])
            output[row, column] = text.token(choice, rival, ranks.threshold)
    return output


class Choice(NamedTuple):
    """One chosen position. Arrays are (candidates,)."""

    column: int
    tokens: np.ndarray
    log_probs: np.ndarray  # at the loop's temperature, over the whole vocabulary
    lifted: np.ndarray  # those that a bias has moved probability among


class _Text:
    """One text's chosen tokens in one step. `row` (length,) is its output as the loop would leave it."""

    def __init__(
        self,
        fingerprint: Fingerprint,
        payload: np.ndarray,
        row: np.ndarray,
        open_: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """open_: (length,), the masks and the chosen positions."""
        self._fingerprint, self._rng, self._row = fingerprint, rng, row
        self._codewords = fingerprint.scorer.codewords(payload[None])
        self._classes = np.where(open_, UNDECIDED, fingerprint.classes(row))
        self._width = fingerprint.layout.context + 1
        known = self._classes[self._classes != DUMMY].tolist()
        self._seen = set(zip(*(known[start:] for start in range(self._width)), strict=False))

    def token(self, choice: Choice, rival: float, threshold: float) -> int:
        """Draw one position again. Call it for a text's positions from left to right.

        rival: the confidence of the best position that was not chosen, or 0 if the draw has no say in the choice.
        threshold: the confidence from which the loop commits a token whatever its rank.
        """
        own, classes = int(self._row[choice.column]), self._fingerprint.classes(choice.tokens)
        uniforms = self._uniforms(choice.column, classes)
        keyed = ~np.isnan(uniforms)
        if own in choice.tokens and keyed.any():
            log_probs = _distribution(choice, own, rival, threshold)
            noise = np.where(keyed, uniforms, self._rng.random(len(keyed)))
            winner = int(np.argmax(log_probs - np.log(-np.log(noise))))
            own = int(choice.tokens[winner])
        self._classes[choice.column] = written = self._fingerprint.classes(np.array([own]))[0]
        self._seen.update(map(tuple, self._pairs(choice.column, np.array([written]))[:, 0].tolist()))
        return own

    def _pairs(self, column: int, classes: np.ndarray) -> np.ndarray:
        """(2, candidates, context + 1): the classes of the pair that each candidate ends, and of the next pair."""
        before, after = self._classes[:column], self._classes[column + 1 :]
        context = [UNDECIDED, UNDECIDED, *before[before != DUMMY][-2:].tolist()][1 - self._width :]
        line = np.tile([*context, 0, [*after[after != DUMMY][:1].tolist(), UNDECIDED][0]], (len(classes), 1))
        line[:, -2] = classes
        return np.stack([line[:, :-1], line[:, 1:]])

    def _uniforms(self, column: int, classes: np.ndarray) -> np.ndarray:
        """(candidates,): one u from each candidate's new pairs, independent of the others', or NaN if it has none."""
        pairs, uniforms = self._pairs(column, classes), np.full((2, len(classes)), np.nan)
        new, taken = np.zeros(uniforms.shape, bool), set()
        for side, candidate in np.argwhere((pairs >= 0).all(axis=2)).tolist():
            pair = tuple(pairs[side, candidate].tolist())
            new[side, candidate] = pair not in self._seen and pair not in taken
            taken.add(pair)
        if new.any():
            fingerprint, used = self._fingerprint, pairs[new]
            contexts = used[:, 0] if self._width == 2 else fingerprint.join(used[:, 0], used[:, 1])
            ranks = fingerprint.scorer.pairs(contexts, used[:, -1]).ranks(self._codewords)[0]
            uniforms[new] = (ranks + 0.5) / 2**RANK_BITS
        both = (1 - uniforms).prod(axis=0)  # the product of two uniforms, made uniform again
        return np.where(new.all(axis=0), 1 - both * (1 - np.log(both)), np.fmax(*uniforms))


def _distribution(choice: Choice, own: int, rival: float, threshold: float) -> np.ndarray:
    """(candidates,): the log-probabilities of the tokens with which the position would have been chosen as it was."""
    mine, confidence = choice.tokens == own, np.exp(choice.log_probs)
    allowed = (confidence > rival) & ((confidence >= threshold) == (confidence[mine][0] >= threshold))
    # A bias favors the very tokens that the key will draw. Against the others, they would win more than their share.
    allowed &= choice.lifted == choice.lifted[mine][0]
    return np.where(mine | allowed, choice.log_probs, -np.inf)


def _likely_rival(log_probs: np.ndarray, least_chosen: float, rng: np.random.Generator) -> float:
    """For a loop that does not show its confidences: a draw of the best one that lost, given that all of these lost.

    log_probs: (masks that were not chosen, candidates). A token beyond the candidates counts as a confidence of 0.
    """
    confidence = np.exp(log_probs)
    weights = np.column_stack([confidence * (confidence < least_chosen), (1 - confidence.sum(axis=1)).clip(1e-12)])
    totals = weights.cumsum(axis=1)
    drawn = (totals < rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)
    return float(np.pad(confidence, ((0, 0), (0, 1)))[np.arange(len(drawn)), drawn].max(initial=0))
