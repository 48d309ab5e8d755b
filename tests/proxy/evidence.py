"""The evidence of one test alone, shared by the tests and the benchmark."""

import numpy as np

from dlm_wm.detect.graded.entries import Entries
from dlm_wm.detect.pairs import Pairs
from dlm_wm.detect.replay import Hints, replay
from dlm_wm.scheme.identity import to_fragments


def counted(fingerprint, ids, scored=None):
    pairs = Pairs.of(fingerprint, np.asarray(ids))
    return Entries(fingerprint, pairs, scored).counted(range(len(pairs)))


def scores(selection, payloads):
    codewords = selection.entries.scorer.codewords(payloads)
    return selection.payload_scores(codewords, np.zeros(len(selection), np.int64), 1)[0]


def salted(wm, identity):
    return to_fragments(wm.key, [identity], range(2**wm.key.layout.salt_bits))


def known_evidence(wm, ids, identity, proxy=None, prompt=None, temperature=None):
    """-log2 p of the whole text for the identity's best salt. Unlike a detection, it never falls back on no proxy."""
    scored = (
        None if proxy is None else replay(proxy, wm.fingerprint, [np.asarray(ids)], [Hints(prompt, temperature)])[0]
    )
    selection = counted(wm.fingerprint, ids, scored)
    return selection.evidence(int(scores(selection, salted(wm, identity)).max()))
