"""A text as pairs of tokens, under each key and each reading."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dlm_wm.detect.corrections import Corrections, reading_factor
from dlm_wm.detect.decoder import Decoder
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.text.readings import Reading, as_written, cleaned
from dlm_wm.detect.text.weights import Weigh, spelled, token_weights
from dlm_wm.errors import WatermarkError, check_size

MAX_CHARACTERS = 20_000_000

Text = str | Sequence[int] | np.ndarray


class Tokenized(NamedTuple):
    """One reading of a text, or a stretch of one, ready for one key's decoder."""

    decoder: Decoder
    pairs: Pairs
    corrections: Corrections
    ids: np.ndarray  # of the whole reading
    offsets: np.ndarray  # (tokens, 2): each token's start and end in the user's text
    reading: Reading | None = None  # None if token ids were given

    def stretch(self) -> tuple[np.ndarray, int]:
        """The ids of the tokens that the pairs cover, and the place of the first."""
        start = int(self.pairs.first[0])
        return self.ids[start : self.pairs.last[-1] + 1], start

    def weighted(self, weigh: Weigh) -> "Tokenized":
        reading, offsets, pairs = self.reading, self.offsets, self.pairs
        if reading is None:
            reading, offsets = spelled(self.decoder.fingerprint.vocabulary, self.ids)
        weights = token_weights(weigh, reading, offsets[pairs.first[0] : pairs.last[-1] + 1])
        return self._replace(pairs=replace(pairs, weights=weights[pairs.last - pairs.first[0]]))


def tokenize(text: Text, decoders: list[Decoder], corrections: Corrections) -> Iterator[Tokenized]:
    """For each key: the text as written, and each stretch that reads differently once retyping is undone."""
    if not isinstance(text, str):
        given = _token_ids(text)
        places = np.arange(len(given))[:, None] + [0, 1]
        yield from (Tokenized(each, Pairs.of(each.fingerprint, given), corrections, given, places) for each in decoders)
        return
    check_size(len(text), "The text", MAX_CHARACTERS, "characters")
    written = as_written(text)
    readings = [written] if (clean := cleaned(written)).text == written.text else [written, clean]
    vocabularies = {each.fingerprint.vocabulary for each in decoders}
    tokens = {vocabulary: [reading.tokens(vocabulary) for reading in readings] for vocabulary in vocabularies}
    for decoder in decoders:
        first, last = tokens[decoder.fingerprint.vocabulary][0], tokens[decoder.fingerprint.vocabulary][-1]
        pairs = [Pairs.of(decoder.fingerprint, ids) for ids, _ in tokens[decoder.fingerprint.vocabulary]]
        stretches = pairs[1].stretches_unlike(pairs[0]) if len(pairs) > 1 else []
        if stretches and not decoder.query.spans:
            stretches = [range(len(pairs[1]))]
        plain, changed = (replace(corrections, readings=reading_factor(len(stretches), each)) for each in (False, True))
        yield Tokenized(decoder, pairs[0], plain, *first, written)
        yield from (Tokenized(decoder, pairs[1][stretch], changed, *last, clean) for stretch in stretches)


def _token_ids(text: object) -> np.ndarray:
    try:
        ids = np.asarray(text.tolist() if hasattr(text, "tolist") else text)
    except (ValueError, TypeError):
        ids = np.zeros((0, 0))
    if isinstance(text, bytes) or ids.ndim != 1 or (len(ids) and ids.dtype.kind not in "iu"):
        raise WatermarkError("Detection takes one text: a string, or a flat list of token ids. Call it once for each.")
    check_size(len(ids), "The text", MAX_CHARACTERS, "tokens")
    return ids.astype(np.int64)
