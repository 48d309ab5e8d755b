"""The false-positive benchmark skips the texts that its sieve drops. So none of those may be a positive."""

import numpy as np
import pytest

from benchmarks.sieve import Sieve
from tests.detect.passages import format_2_key
from tests.synthetic import HUMAN, marked_ids


@pytest.mark.parametrize("colors", [8, 16])
def test_the_sieve_drops_no_positive(colors):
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
