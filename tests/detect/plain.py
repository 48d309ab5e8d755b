"""A second detector, from docs/format.md alone: slow, exact, and sharing no code with the package."""

import math
import unicodedata
from collections import Counter
from fractions import Fraction
from types import SimpleNamespace

from tests.reference import vectors


class Plain:
    def __init__(self, key, tokenizer, tokens, identities=None, weights=None):
        """Tries the identities, or all of them, under every salt. `weights` has one for each token."""
        self._colors, size = key["colors"], key["context"]
        special = {token for token, entry in tokenizer.get_added_tokens_decoder().items() if entry.special}
        labels = [None if token in special else _label(key, tokenizer, token) for token in tokens]
        places = [place for place, label in enumerate(labels) if label]
        labels, kept = [labels[place] for place in places], [tokens[place] for place in places]
        self._pairs = [(tuple(labels[i - size : i]), labels[i]) for i in range(size, len(labels))]
        self._weights = [weights[place] if weights else 1 for place in places[size:]]
        begins = [i for i in range(1, len(self._pairs)) if places[i + size] - places[i] > size]
        self._lines = [0, *begins, len(self._pairs)]

        quick = SimpleNamespace(decode=tokenizer.decode, id_to_token=tokenizer.id_to_token, get_vocab_size=int)
        self._payloads = []
        for identity in range(2 ** key["bits"]) if identities is None else identities:
            for salt in range(2 ** key.get("salt_bits", 0)):
                each = vectors(key, quick, kept, identity, salt)
                held = [demand == color for demand, color in zip(each["demands"], each["colors"][size:], strict=False)]
                self._payloads.append((identity, held, key["paper"] and min(each["fragments"]) < 2))

    def best(self, start=0, stop=None):
        """The least tail of a window, times the payloads tried, and its identity."""
        counted, trees = [], {}
        for i in range(len(self._pairs))[start:stop]:
            one, other = (trees.setdefault(end, {end}) for end in self._pairs[i])
            if self._weights[i] and one is not other:
                counted.append(i)
                trees.update(dict.fromkeys(one | other, one | other))
        distinct = {self._pairs[i][1]: i for i in reversed(counted)}.values()
        scores = {}
        for identity, held, constant in self._payloads:
            pairs = distinct if constant else counted
            score = sum(self._weights[i] for i in pairs if held[i])
            scores[constant] = max(scores.get(constant, (-1,)), (score, identity, [self._weights[i] for i in pairs]))
        least, identity = min((tail(score, each, self._colors), who) for score, who, each in scores.values())
        return float(least * len(self._payloads)), identity

    def windows(self, starts, stops):
        """The p-value of each window, and of each window of whole lines."""
        total, lines = len(self._pairs), self._lines
        for start in starts:
            for stop in stops:
                yield 2 * self.best(start, stop)[0] * _choices(stop - start, total)
        for a, start in enumerate(lines):
            for b, stop in enumerate(lines[a + 1 :], a + 1):
                yield 2 * self.best(start, stop)[0] * _choices(b - a, len(lines) - 1) * (1 + math.log(total))


def tail(score, weights, colors):
    ways = Counter({0: 1})
    for weight in weights:
        failed = Counter({total: count * (colors - 1) for total, count in ways.items()})
        ways = failed + Counter({total + weight: count for total, count in ways.items()})
    return Fraction(sum(count for total, count in ways.items() if total >= score), colors ** len(weights))


def _choices(length, total):
    return total * length * (1 + math.log(total))


def _label(key, tokenizer, token):
    text = tokenizer.decode([token])
    if key["paper"] or "\ufffd" in text:
        return f"id {token}"
    text = unicodedata.normalize("NFKC", text).casefold()
    return "".join("'" if c in "‘’‚‛‹›′" else '"' if c in "“”„‟«»" else c for c in text).strip()
