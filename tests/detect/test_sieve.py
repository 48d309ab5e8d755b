"""The false-positive benchmark skips the texts that its sieve drops. So none of those may be a positive."""

import numpy as np

from benchmarks.sieve import Sieve, may_name
from tests.detect.passages import format_2_key
from tests.synthetic import HUMAN, marked_ids


def test_the_sieve_drops_no_positive():
    colors = 8
    wm, rng = format_2_key(colors=colors), np.random.default_rng(0)
    human = wm.fingerprint.vocabulary.encode(HUMAN)
    unmarked = [human[start : start + 120] for start in range(0, 6000, 40)]
    faint = [marked_ids(wm, seed, 120, 1 / colors + rng.uniform(0.27, 0.4), seed, seed) for seed in range(80)]
    lengths = rng.integers(125, 175, 60) // np.log2(colors)
    buried = [unmarked[at][:50] + marked_ids(wm, 1, n, 0.8, at) + unmarked[at][50:] for at, n in enumerate(lengths)]
    texts = [np.array(ids) for ids in unmarked + faint + buried]
    found = [*map(wm.detector(fpr=1e-5), texts)]
    p, sieve = np.array([each.p_value for each in found]), Sieve(wm.fingerprint, texts)
    for alpha in 0.1, 1e-4, 1e-5:
        kept = np.array([*sieve.may_reach(wm.fingerprint, alpha, 1e-5)])
        assert kept[p <= alpha].all()
    assert kept[: len(unmarked)].mean() < 0.05
    assert ((p <= 1e-5) & (p > 1e-8)).sum() >= 10  # the positives are near the threshold,
    whole = wm.detector(fpr=1e-5, spans=False)
    assert sum(bool(each) and not whole(ids) for each, ids in zip(found, texts, strict=True)) >= 10  # or in a window


def test_nor_does_the_sieve_for_one_identity_under_format_3(wm):
    texts = [np.array(marked_ids(wm, seed % 2, 70, 0.21, seed, seed)) for seed in range(40)]
    kept = may_name(wm.fingerprint, texts, range(2), 1e-4)
    for identity in range(2):
        p = np.array(
            [each.p_value for each in wm.detector(identity=identity, spans=False, fpr=1e-4).many(texts[identity::2])]
        )
        assert kept[identity::2, identity][p <= 1e-4].all()
        assert 3 <= (p <= 1e-4).sum() <= kept[:, identity].sum() < 21
