"""Matching tokens between tokenizers, by the text that they stand for."""

from functools import lru_cache

import numpy as np

from dlm_wm.detect.text.predictions import NO_TOKEN, Predictions
from dlm_wm.errors import WatermarkError
from dlm_wm.scheme.vocabulary import Vocabulary


def same_tokens(one: Vocabulary, other: Vocabulary) -> bool:
    try:
        one.check_same(other.tokenizer)
    except WatermarkError:
        return False
    return True


@lru_cache(maxsize=4)
def spellings(vocabulary: Vocabulary) -> list[str]:
    """The text that each token adds in mid-sentence. Decoded alone, a SentencePiece token would lose its space."""
    anchor = vocabulary.encode("a")
    start = len(vocabulary.tokenizer.decode(anchor, skip_special_tokens=False))
    pairs = [[*anchor, token] for token in range(vocabulary.size)]
    return [text[start:] for text in vocabulary.tokenizer.decode_batch(pairs, skip_special_tokens=False)]


@lru_cache(maxsize=4)
def ids_by_spelling(vocabulary: Vocabulary) -> dict[str, int]:
    """Tokens that hold part of a character are left out: they all decode alike."""
    whole = [(text, token) for token, text in enumerate(spellings(vocabulary)) if text and "\ufffd" not in text]
    return dict(reversed(whole))


def translated(
    predictions: Predictions, source: Vocabulary, source_ends: np.ndarray, target: Vocabulary, target_ends: np.ndarray
) -> Predictions:
    """Predictions for one tokenizer's tokens as predictions for another's. Both ends are character offsets.

    Only a token that both tokenizers cut alike gets a prediction.
    """
    source_spans, target_spans = (zip([0, *ends[:-1]], ends, strict=False) for ends in (source_ends, target_ends))
    row_of = {span: row for row, span in enumerate(source_spans) if span[0] < span[1]}
    rows = np.array([row_of.get(span, -1) for span in target_spans], np.int64)
    written, tokens, logprobs = (
        np.concatenate([part, np.full((1, *part.shape[1:]), missing, part.dtype)])[rows]
        for part, missing in zip(predictions[:3], (np.nan, NO_TOKEN, -np.inf), strict=True)
    )
    table = _translation(source, target)
    return Predictions(written, table[np.where(tokens < source.size, tokens, NO_TOKEN)], logprobs)


@lru_cache(maxsize=4)
def _translation(source: Vocabulary, target: Vocabulary) -> np.ndarray:
    """The target's id for each of the source's. The last entry is for NO_TOKEN."""
    ids = ids_by_spelling(target)
    return np.array([*(ids.get(text, NO_TOKEN) for text in spellings(source)), NO_TOKEN])
