"""Hashes of a text's last few tokens, and the table of a prompt's, which tells when the text is copying it."""

import zlib

import numpy as np

from dlm_wm.embed.protection.spelling import Spellings

HISTORY = 7  # tokens before the one being judged
BUCKETS, WAYS = 4096, 8  # 64 kB a text. A prompt with more n-grams than fit loses its earliest.
CHECK_SHIFT = 12  # a hash's low bits pick the bucket, and the next 16 are kept in it
_SPACE_BIT = 40  # above those bits, so copying ignores a token's leading space, and listed words do not
_SHORT = 96  # tokens. Every pair of such a prompt counts. A longer one's request is in this many at its end.
_LONG = 512  # tokens. A longer prompt has more of the language's set phrases, so its n-grams must be rarer still.
# Of the token 1, 2, … places back. They are odd, and small enough that no sum overflows.
WEIGHTS = np.array([0x2F0B5, 0x1C6E3, 0x3A94D, 0x16D27, 0x35C1B, 0x2B7A9, 0x1E46F])


def token_codes(spellings: Spellings) -> np.ndarray:
    """(rows,): a number for each token, the same for its spellings in either case."""
    words = (text.strip().lower() for text in spellings.texts)
    labels = (word if word and "\ufffd" not in word else f"\0{token}" for token, word in enumerate(words))
    spaced = np.array([text[:1] == " " for text in spellings.texts], np.int64)
    return np.array([zlib.crc32(label.encode()) for label in labels]) | spaced << _SPACE_BIT


def _windows(values: np.ndarray) -> np.ndarray:
    """(length, HISTORY): the values 1, 2, … places before each, with 0 before the start."""
    padded = np.concatenate([np.zeros(HISTORY, values.dtype), values])
    return np.lib.stride_tricks.sliding_window_view(padded, HISTORY)[:-1, ::-1]


def hashes(codes: np.ndarray) -> np.ndarray:
    """(length, HISTORY): column j has the hash of the j + 2 tokens that end at each position."""
    return codes[:, None] + (_windows(codes) * WEIGHTS).cumsum(1)


def _telling(codes: np.ndarray, common: np.ndarray) -> np.ndarray:
    """The hash of the shortest n-gram that ends at each position, and that a text would seldom write by chance.

    That is one as rare, by the prompt's own token counts, as two tokens that it has once or twice. So in a long
    prompt a few frequent words do not count, in any language and under any tokenizer.
    A pair of `common` tokens, such as "of the", never does.
    """
    _, inverse, counts = np.unique(codes, return_inverse=True, return_counts=True)
    bits = np.log2(len(codes) / counts[inverse])
    needed = 2 * np.log2(len(codes) / 2) + max(np.log2(len(codes) / _LONG), 0)
    telling = bits[:, None] + _windows(bits).cumsum(1) >= needed - 1e-6
    telling[:, 0] &= ~(common & np.roll(common, 1))
    telling[:, -1] = True
    order = telling.argmax(1)
    return hashes(codes)[np.arange(len(codes)), order][order < np.arange(len(codes))]


def prompt_table(texts: list[np.ndarray], codes: np.ndarray, common: np.ndarray) -> np.ndarray:
    """(BUCKETS, WAYS) int16, from the ids of the prompt and of an encoder's input, and two tables by token."""
    found = [hashes(codes[ids])[1:, 0] for ids in texts if len(ids) <= _SHORT]
    found += [
        _telling(codes[part], common[part]) for ids in texts if len(ids) > _SHORT for part in (ids, ids[-_SHORT:])
    ]
    latest_first = np.concatenate(found)[::-1] % (1 << CHECK_SHIFT + 16)
    distinct = latest_first[np.sort(np.unique(latest_first, return_index=True)[1])]
    distinct = distinct[np.argsort((distinct % BUCKETS).astype(np.int16), kind="stable")]
    bucket = distinct % BUCKETS
    way = np.arange(len(distinct)) - np.searchsorted(bucket, bucket)
    table, fits = np.zeros((BUCKETS, WAYS), np.int16), way < WAYS
    table[bucket[fits], way[fits]] = (distinct[fits] >> CHECK_SHIFT).astype(np.int16)
    return table
