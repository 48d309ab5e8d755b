"""Which salts a text may carry. A continued answer keeps the salt of its first part."""

from typing import NamedTuple

import numpy as np

from dlm_wm.embed.protection import answer_start
from dlm_wm.errors import check_integer
from dlm_wm.scheme import levels
from dlm_wm.scheme.fingerprint import Fingerprint
from dlm_wm.scheme.identity import salt_of, to_fragments
from dlm_wm.scheme.vocabulary import DUMMY

_TAIL = 384  # tokens at the end of a prompt that are searched for the identity's own mark
_MOST_SEARCHED = 8  # salt bits
_SURELY_MARKED = 15  # bits. A prompt that is not marked gets there about once in 300.
_LIKELY_SALT = 10  # bits, for a salt to be preferred in a text that is known to be a continued answer


class Opening(NamedTuple):
    """How a text begins. Token ids are (length,), without padding."""

    prompt: np.ndarray
    answer: np.ndarray  # what an earlier call wrote, which the caller gave as the end of the prompt
    source: np.ndarray | None
    payloads: np.ndarray  # (salts, fragments): the identity under each salt that the text may carry


def opening_of(
    fingerprint: Fingerprint,
    identity: int,
    prompt: np.ndarray,
    source: np.ndarray | None,
    seed: int | None,
    count: int,
    salt: int | None,
) -> Opening:
    """`source` is what else the model sees, `count` the number of salts wanted, and `salt` the caller's own."""
    prompt, others = (np.asarray(() if each is None else each, np.int64) for each in (prompt, source))
    prompt, others = prompt[prompt >= 0], others[others >= 0]
    start, found = _find_own_mark(fingerprint, identity, prompt, answer_start(fingerprint.vocabulary, prompt))
    seen = np.concatenate([prompt[:start], others])
    salts = _salts(fingerprint, identity, seen, seed, count, found if salt is None else salt)
    payloads = to_fragments(fingerprint.key, [identity], salts)
    return Opening(prompt[:start], prompt[start:], others if len(others) else None, payloads)


def _salts(
    fingerprint: Fingerprint, identity: int, prompt: np.ndarray, seed: int | None, count: int, salt: int | None
) -> list[int]:
    """`count` salts: the caller's own, or else from the prompt's tokens and, in a sampled text, from the seed."""
    layout = fingerprint.layout
    if salt is not None:
        check_integer("salt", salt, 0, (1 << layout.salt_bits) - 1)
        return [int(salt)] * count
    words = prompt[fingerprint.classes(prompt) != DUMMY]
    if not fingerprint.key.format.graded:
        return [salt_of(fingerprint.key, identity, words)] * count
    message = identity.to_bytes(32) + f"{seed};".encode() + words.astype(">u4").tobytes()
    salts = np.frombuffer(fingerprint.key.hash(b"salts", message, 64), ">u2")[:count].astype(int)
    return (salts % (1 << layout.salt_bits)).tolist()


def _find_own_mark(fingerprint: Fingerprint, identity: int, prompt: np.ndarray, start: int) -> tuple[int, int | None]:
    """Where the answer begins that a prompt ends with, and the salt that it carries, if that can be told.

    start: where a chat template says that it begins, or the prompt's length. A plain prompt has only its mark to tell.
    """
    layout = fingerprint.layout
    if not fingerprint.key.format.graded or layout.salt_bits > _MOST_SEARCHED:
        return start, None
    known, first = start < len(prompt), max(0, len(prompt) - _TAIL)
    turns = np.flatnonzero(np.isin(prompt[first:], list(fingerprint.vocabulary.special)))
    first = max(first, start) if known else first + turns.max(initial=-1) + 1
    classes = fingerprint.classes(prompt[first:])
    places, classes = first + np.flatnonzero(classes != DUMMY), classes[classes != DUMMY]
    if len(classes) < _LIKELY_SALT:
        return start, None

    contexts = classes[:-1] if layout.context == 1 else fingerprint.join(classes[:-2], classes[1:-1])
    tokens = classes[layout.context :]
    distinct = np.sort(np.unique(fingerprint.join(contexts, tokens), return_index=True)[1])
    codewords = fingerprint.scorer.codewords(to_fragments(fingerprint.key, [identity], range(1 << layout.salt_bits)))
    ranks = fingerprint.scorer.pairs(contexts[distinct], tokens[distinct]).ranks(codewords)
    to_the_end = levels.DEFAULT_TABLE[levels.level_of(ranks)][:, ::-1].cumsum(axis=1)[:, ::-1] / levels.UNITS_PER_BIT
    salt, pair = np.unravel_index(to_the_end.argmax(), to_the_end.shape)
    if to_the_end[salt, pair] < (_LIKELY_SALT if known else _SURELY_MARKED):
        return start, None
    return start if known else int(places[distinct[pair]]), int(salt)
