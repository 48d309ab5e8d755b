"""The tests that one text undergoes, each with its share of the false-positive budget."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.text.readings import Reading, as_written, cleaned
from dlm_wm.detect.text.weights import Weigh, spelled, token_weights
from dlm_wm.detect.verdict import IdentityDecoder
from dlm_wm.errors import WatermarkError, check_size

MAX_CHARACTERS = 20_000_000

Text = str | Sequence[int] | np.ndarray


class Trial(NamedTuple):
    decoder: IdentityDecoder
    pairs: Pairs
    offsets: np.ndarray  # of each token in the user's text
    cost: float  # bits: this test's share of the budget is 2**-cost
    source: Reading | np.ndarray  # what the pairs were read from: characters, or token ids

    def weighed(self, weigh: Weigh) -> "Trial":
        reading, offsets, pairs = self.source, self.offsets, self.pairs
        if not isinstance(reading, Reading):
            reading, offsets = spelled(self.decoder.fingerprint.vocabulary, reading)
        weights = token_weights(weigh, reading, offsets[pairs.first[0] : pairs.last[-1] + 1])
        return self._replace(pairs=pairs.weighed(weights[pairs.last - pairs.first[0]]))


def trials(text: Text, decoders: list[IdentityDecoder], cost: float, in_stretches: bool) -> Iterator[Trial]:
    """Each key gets an equal share. The cleaned reading, where it differs, gets half of a key's."""
    cost += math.log2(len(decoders))
    if not isinstance(text, str):
        ids = _token_ids(text)
        offsets = np.arange(len(ids))[:, None] + [0, 1]
        yield from (Trial(each, Pairs.of(each.fingerprint, ids), offsets, cost, ids) for each in decoders)
        return
    check_size(len(text), "The text", MAX_CHARACTERS, "characters")
    written = as_written(text)
    readings = [written] if (clean := cleaned(written)).text == written.text else [written, clean]
    vocabularies = {each.fingerprint.vocabulary for each in decoders}
    tokens = {vocabulary: [reading.tokens(vocabulary) for reading in readings] for vocabulary in vocabularies}
    for decoder in decoders:
        ids, offsets = zip(*tokens[decoder.fingerprint.vocabulary], strict=True)
        pairs = [Pairs.of(decoder.fingerprint, each) for each in ids]
        changed = pairs[1].stretches_unlike(pairs[0]) if len(pairs) > 1 else []
        if changed and not in_stretches:
            changed = [range(len(pairs[1]))]
        yield Trial(decoder, pairs[0], offsets[0], cost + bool(changed), written)
        for stretch in changed:
            yield Trial(decoder, pairs[1][stretch], offsets[1], cost + math.log2(2 * len(changed)), clean)


def _token_ids(text: object) -> np.ndarray:
    try:
        ids = np.asarray(text.tolist() if hasattr(text, "tolist") else text)
    except (ValueError, TypeError):
        ids = np.zeros((0, 0))
    if isinstance(text, bytes) or ids.ndim != 1 or (len(ids) and ids.dtype.kind not in "iu"):
        raise WatermarkError("Detection takes one text: a string, or a flat list of token ids. Call it once for each.")
    check_size(len(ids), "The text", MAX_CHARACTERS, "tokens")
    return ids.astype(np.int64)
