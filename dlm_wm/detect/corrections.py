"""The one place where a p-value is corrected for everything that was tried.

A test is one payload on one window of one reading, under one key. Its p-value is its own tail probability times the
factors below. For each factor, the inverses add up to at most 1 over all the choices that could be made (a weighted
Bonferroni correction). So the least p-value of all the tests is a true bound, whichever of them a search makes.

Under format 3 a second test, of the seal alone, decides who is named. It has the same factors, but that the pairs
outside the seal may set those for payloads and windows: see `proposed_shares`, `ranked_share` and `listed_share`.
"""

import math
from dataclasses import dataclass

SMALLEST_P = 1e-300
WRONG_NAME = 1e-5  # format 3: the chance, for any text, that one detection names someone who wrote none of it
PEAK_WINDOW_SHARES = (0.85, 0.05, 0.05, 0.05)  # of a peak's share, for each of the windows that it proposes
SEAL_WINDOW_SHARES = (0.9, 0.1)  # of a payload's share there, for the window fitted to its fragments and a wider one
FEWEST_FOR_LINES = 8  # pairs. From here on, the plain windows leave enough of their share for the windows of lines.


@dataclass(frozen=True)
class Corrections:
    """The factors of one test."""

    questions: float = 1  # 2 for "does the text carry another identity?", asked after one identity was tested
    keys: float = 1  # their number
    readings: float = 1  # see `reading_factor`
    weights: float = 1  # 2 with a proxy, for the test without it and the test with it alike
    payloads: float = 1  # see `payload_factor`
    windows: float = 1  # see `whole_text_factor`, `window_factor` and `lines_factor`
    seal_bits: float = 0  # format 3: raises the p-value of one tested identity to its seal's, if that does not name it

    @property
    def bits(self) -> float:
        factors = self.questions, self.keys, self.readings, self.weights, self.payloads, self.windows
        return sum(map(math.log2, factors)) + self.seal_bits


def p_value(bits: float) -> float:
    """From -log2 p, which is how strong evidence is carried without underflow."""
    return max(SMALLEST_P, 2.0 ** -max(bits, 0.0))


def reading_factor(stretches: int, cleaned: bool) -> float:
    """The text as written gets half, if cleaning it changed any stretches. Those share the other half."""
    return 1 if not stretches else 2 * stretches if cleaned else 2


def payload_factor(payloads: float, blind_and_listed: bool) -> float:
    """Every salt of every identity that the test chose among. A blind and a listed test of one text get half each."""
    return payloads * (2 if blind_and_listed else 1)


def whole_text_factor(span_search: bool) -> float:
    """With the span search, the whole text gets half, and its windows share the other half."""
    return 2 if span_search else 1


def window_factor(length: int, total: int) -> float:
    """For a run of `length` out of `total` pairs, or blocks of pairs: there are at most `total` runs of each length."""
    return 2 * total * rank_factor(length, total)


def lines_factor(length: int, lines: int, pairs: int) -> float:
    """For a run of whole lines. These share what the plain windows leave unspent: 1 / (1 + ln pairs) of their half."""
    return window_factor(length, lines) * (1 + math.log(pairs))


def proposed_shares(whole_odds: float, peak_odds: list[float]) -> list[float]:
    """The inverse factors of the whole text and of the screen's peaks, from log2 odds that the seal had no part in.

    The whole text gets its posterior against the best peak. The peaks share the rest by how likely each is to be real.
    """
    whole = _probability(whole_odds - max(peak_odds, default=-math.inf))
    real = [_probability(odds - 3) for odds in peak_odds]
    posteriors = [whole, *((1 - whole) * each / sum(real) for each in real)]
    return [ranked_share(each, rank, len(posteriors)) for rank, each in enumerate(posteriors, 1)]


def ranked_share(posterior: float, rank: int, total: int) -> float:
    """The inverse factor of a choice in a list that was ranked, and given its posterior, without the seal's pairs.

    The part that goes by rank keeps a second author within reach where the first has all of the posterior.
    """
    return 0.75 * posterior + 0.25 / rank_factor(rank, total)


def listed_share(log_posterior: float, payload_bits: int, listed: int) -> float:
    """The inverse factor of one of `listed` payloads, from its posterior among all that there are.

    The permutation gives someone who wrote nothing random fragments, whose posterior is 2**-payload_bits on average.
    So these shares add up to 1 on average. That fails where the authors could take up much of a narrow range.
    """
    average = 2.0**-payload_bits if payload_bits >= 24 else 1 / listed
    return (0.75 * math.exp(log_posterior) / average + 0.25) / listed


def rank_factor(rank: int, total: int) -> float:
    """For choice number `rank` of `total`, where early ones are likelier: 1 + 1/2 + ... + 1/total <= 1 + ln total."""
    return rank * (1 + math.log(total))


def _probability(log2_odds: float) -> float:
    return 1 / (1 + 2.0 ** -max(log2_odds, -100))
