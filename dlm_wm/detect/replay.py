"""From a proxy's probabilities to score tables for a text's pairs, under a format 3 key.

A token that won a keyed draw had a high u, the more so the less probable it was. A probable token that was passed over
had a low one. Each table is the log-likelihood ratio of that, against a uniform u. Nothing here sees the secret, so the
p-value stays exact however wrong the proxy is.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dlm_wm.detect.calibration import RETRACED, Calibration, calibration_along, uniform
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.scored import ScoredPairs
from dlm_wm.detect.significance import MOST_WEIGHT
from dlm_wm.detect.text.predictions import NO_TOKEN, Hints, Predictions, Predictor, ProxyError
from dlm_wm.detect.text.weights import Proxy, spelled, token_weights
from dlm_wm.errors import WatermarkError
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.levels import CHANCES, DEFAULT_TABLE, EDGES, UNITS_PER_BIT, drawn_density, scores_of
from dlm_wm.scheme.vocabulary import DUMMY

__all__ = ["Hints", "is_proxy", "replay", "scored_pairs"]


_USUAL_TEMPERATURE = 0.7  # assumed where none is given. A colder text mostly owes its mark to a pace that warmed it.
_OPENING_PAIRS, _OPENING_TRUST = 16, 0.3  # a sampled answer's first pairs are unkeyed, but a text may be an excerpt
_ONE_ANSWER = 1024  # pairs. A repeat from further back may be from another answer, where it was keyed anew.
_LEAST_PASSED = 0.03  # the probability below which it says next to nothing that a token was passed over
_LOG_ODDS = np.linspace(-6, 6, 97)  # the grid of probabilities that have their densities tabulated
_DEFAULT_RATIOS = 2.0 ** (DEFAULT_TABLE / UNITS_PER_BIT)


def is_proxy(candidate: object) -> bool:
    return isinstance(candidate, Predictor | Proxy)


def replay(
    proxy: Predictor | Proxy, fingerprint: Fingerprint, texts: Sequence[np.ndarray], hints: Sequence[Hints]
) -> list[ScoredPairs | WatermarkError]:
    """For each text's token ids, in one call to the model. A text that the proxy could not read gets the error."""
    if not isinstance(proxy, Predictor):
        return [_weighted_pairs(proxy, fingerprint, ids) for ids in texts]
    results = proxy.predict(fingerprint.vocabulary, texts, hints)
    return [
        found if isinstance(found, ProxyError) else scored_pairs(fingerprint, ids, found, each.temperature)
        for ids, found, each in zip(texts, results, hints, strict=True)
    ]


def scored_pairs(
    fingerprint: Fingerprint,
    ids: np.ndarray,
    predictions: Predictions,
    temperature: float | None = None,
) -> ScoredPairs:
    """The pairs that were written and those that were passed over, each with its table."""
    context, successor, last, ratios = likelihood_ratios(fingerprint, ids, predictions, temperature)
    scores = scores_of(ratios)
    telling = np.flatnonzero(scores.any(axis=1))
    order = telling[last[telling].argsort(kind="stable")]
    return ScoredPairs(context[order], successor[order], last[order], np.arange(len(order)), scores[order])


def likelihood_ratios(
    fingerprint: Fingerprint,
    ids: np.ndarray,
    predictions: Predictions,
    temperature: float | None,
    fixed: Calibration | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each entry's context, successor and last place, all (n,), and its ratios (n, levels).

    fixed: one calibration for the whole text, as a fit needs.
    """
    if fixed is None and predictions.commit_ranks is not None:
        fixed = RETRACED
    calibration = uniform(fixed, len(ids)) if fixed else calibration_along(excess_regrets(predictions, temperature))
    classes, size = fingerprint.classes(ids), fingerprint.layout.context + 1
    places = np.flatnonzero(classes != DUMMY)
    members = sliding_window_view(places, size) if len(places) >= size else np.zeros((0, size), np.int64)
    # A pair is settled by the draw of whichever of its tokens is committed last.
    ranks = np.arange(len(ids)) if predictions.commit_ranks is None else predictions.commit_ranks
    role, every = ranks[members].argmax(axis=1), np.arange(len(members))
    drawn_at = members[every, role]
    # A diffusion model's draw between two committed neighbors settles both of its pairs.
    shared = (np.bincount(drawn_at, minlength=len(ids))[drawn_at] > 1).astype(np.int64)

    written, others = _probabilities(predictions, ids, temperature, calibration)
    # The chance that each token is the model's own. One that the model would hardly write is likely an edit.
    trust = _sigmoid((calibration.edit_gap - np.nan_to_num(_regrets(predictions))) / calibration.edit_softness)
    at_draw = Calibration(*(each[drawn_at] for each in calibration))
    trust = trust[drawn_at] * _trust_in_neighbors(trust, members, role, at_draw.after_edit)
    if predictions.commit_ranks is None:
        trust[:_OPENING_PAIRS] *= _OPENING_TRUST

    # Of the spellings of one class, only the likeliest is keyed. A pair that the text already has is not.
    tokens, own = predictions.tokens[drawn_at], classes[drawn_at, None]
    candidates, is_written = fingerprint.classes(tokens), tokens == ids[drawn_at, None]
    keyed = _first_of_class(candidates) & (tokens != NO_TOKEN)
    outspelt = (keyed & (candidates == own) & ~is_written).any(axis=1)
    pair, column = np.nonzero(keyed & ~is_written & (others[drawn_at] >= _LEAST_PASSED))
    passed_members = classes[members[pair]]
    passed_members[np.arange(len(pair)), role[pair]] = candidates[pair, column]
    context, successor = _pairs_of(fingerprint, np.concatenate([classes[members], passed_members]))
    at = np.concatenate([every, pair])
    fresh = ~_occurs_before(context * fingerprint.vocabulary.size + successor, at, len(members))

    won = _lookup(written[drawn_at], shared, at_draw.written_shift, at_draw.blur, won=True)
    lost = _lookup(others[drawn_at[pair], column], shared[pair], 0, at_draw.blur[pair], won=False)
    weights = np.concatenate([at_draw.written_trust * trust * ~outspelt, (at_draw.passed_trust * trust)[pair]])
    ratios = 1 + weights[:, None] * (np.concatenate([won, lost]) - 1)
    ratios[: len(members)][np.isnan(predictions.written[drawn_at])] = _DEFAULT_RATIOS
    return context[fresh], successor[fresh], members[at, -1][fresh], ratios[fresh]


def _probabilities(
    predictions: Predictions, ids: np.ndarray, temperature: float | None, calibration: Calibration
) -> tuple[np.ndarray, np.ndarray]:
    """Of the written token (n,) and of the likeliest ones (n, k), in a draw at the reading's temperature."""
    heat = calibration.warming * (1 if predictions.tempered else _drawn_at(temperature))
    own, best = (np.where(np.isnan(each), -np.inf, each) for each in (predictions.written, predictions.logprobs))
    listed = (predictions.tokens == ids[:, None]).any(axis=1) | (own > best[:, -1])
    unlisted = np.where(listed, -np.inf, own)
    # The rest of the vocabulary is taken as tokens that are each a third as probable as the last one listed.
    rest = (1 - np.exp(best).sum(axis=1) - np.exp(unlisted)).clip(0)
    rest = rest * np.exp((best[:, -1].clip(-30) - np.log(3)) * (1 / heat - 1))
    total = np.exp(best / heat[:, None]).sum(axis=1) + np.exp(unlisted / heat) + rest + 1e-30
    return np.exp(own / heat) / total, np.exp(best / heat[:, None]) / total[:, None]


def _regrets(predictions: Predictions) -> np.ndarray:
    """(n,): how far below the best token each written one is, or NaN where the proxy has nothing to say."""
    with np.errstate(invalid="ignore"):
        return (predictions.logprobs[:, 0] - predictions.written).clip(0, 50)


def excess_regrets(predictions: Predictions, temperature: float | None) -> np.ndarray:
    """(n,): each token's regret, less what the proxy's own draw would have there on average."""
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(predictions.logprobs[:, :1] - predictions.logprobs, nan=50).clip(0, 50)
    weights = np.exp(-gaps / (1 if predictions.tempered else _drawn_at(temperature)))
    return _regrets(predictions) - (weights * gaps).sum(axis=1) / weights.sum(axis=1).clip(1e-30)


def _drawn_at(temperature: float | None) -> float:
    """The temperature to read at. Greedy text has a mark only where the pace raised its temperature."""
    return max(temperature, _USUAL_TEMPERATURE / 2) if temperature else _USUAL_TEMPERATURE


def _trust_in_neighbors(trust: np.ndarray, members: np.ndarray, role: np.ndarray, share: np.ndarray) -> np.ndarray:
    """(pairs,): if another of a pair's tokens is an edit, the draw was made beside a different one."""
    doubt = np.where(np.arange(members.shape[1]) == role[:, None], 0, 1 - trust[members])
    return (1 - share[:, None] * doubt).prod(axis=1)


def _first_of_class(classes: np.ndarray) -> np.ndarray:
    """(n, k): which entries of each row are the first of their class. A dummy token has no class."""
    first = classes != DUMMY
    for column in range(1, classes.shape[1]):
        first[:, column] &= (classes[:, :column] != classes[:, column, None]).all(axis=1)
    return first


def _pairs_of(fingerprint: Fingerprint, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The contexts and successors of rows of two or three classes."""
    context = classes[:, 0] if classes.shape[1] == 2 else fingerprint.join(classes[:, 0], classes[:, 1])
    return context, classes[:, -1]


def _occurs_before(codes: np.ndarray, at: np.ndarray, written: int) -> np.ndarray:
    """Whether each entry's code is that of a pair written shortly before it. The first `written` are those pairs."""
    stamps = np.unique(codes, return_inverse=True)[1] * (written + _ONE_ANSWER + 1) + at
    earlier = np.sort(stamps[:written])
    return earlier.searchsorted(stamps) > earlier.searchsorted(stamps - _ONE_ANSWER)


def _lookup(
    probability: np.ndarray, shared: np.ndarray, shift: np.ndarray | float, blur: np.ndarray, won: bool
) -> np.ndarray:
    """(n, levels): the density of u for tokens that won or lost, averaged over the error of their probabilities."""
    probability = probability.clip(1e-9, 1 - 1e-9)
    log_odds, table = np.log(probability / (1 - probability)) + shift, _densities(won)
    total = np.zeros((len(probability), len(CHANCES)))
    for error in -blur, 0 * blur, blur:
        cell = np.interp(log_odds + error, _LOG_ODDS, np.arange(len(_LOG_ODDS))).clip(0, len(_LOG_ODDS) - 1.001)
        below, share = cell.astype(np.int64), (cell % 1)[:, None]
        total += (1 - share) * table[shared, below] + share * table[shared, below + 1]
    return total / 3


@cache
def _densities(won: bool) -> np.ndarray:
    """(2, grid, levels): for a draw that settled this pair alone, and for one that settled another pair too."""
    probability = _sigmoid(_LOG_ODDS)
    winning = np.stack([drawn_density(probability), _shared_density(probability)])
    return winning if won else ((1 - probability[:, None] * winning) / (1 - probability[:, None])).clip(0)


def _shared_density(probability: np.ndarray) -> np.ndarray:
    """(n, levels): `drawn_density` for one of two pairs, whose draw used 1 - r(1 - ln r) with r = (1 - u₁)(1 - u₂)."""
    steps = (np.arange(8) + 0.5) / 8
    depths = 1 - (EDGES[:-1, None] + CHANCES[:, None] * steps)
    r = depths[:, :, None, None] * depths
    density = (1 - r * (1 - np.log(r))) ** (1 / probability[:, None, None, None, None] - 1)
    density = density.mean(axis=(2, 4)) @ CHANCES
    return density / (density @ CHANCES)[:, None]


def _sigmoid(x: np.ndarray) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(x / 2)


def _weighted_pairs(proxy: Proxy, fingerprint: Fingerprint, ids: np.ndarray) -> ScoredPairs:
    """For a proxy that gives only weights: the higher a pair's weight, the likelier it is that its token was drawn."""
    pairs = Pairs.of(fingerprint, ids)
    pairs = pairs[pairs.fresh(_ONE_ANSWER)]
    weights = token_weights(proxy.weigh, *spelled(fingerprint.vocabulary, ids)) if len(pairs) else np.zeros(0, int)
    pairs = pairs[weights[pairs.last] > 0]
    scale = 1.5 * np.arange(MOST_WEIGHT + 1)[:, None] / MOST_WEIGHT
    tables = scores_of(1 + scale * (_DEFAULT_RATIOS - 1))
    return ScoredPairs(pairs.context, pairs.successor, pairs.last, weights[pairs.last].astype(np.int64), tables)
