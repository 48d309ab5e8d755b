"""The salt, keys of 0 bits, and a new key's colors."""

import math

import numpy as np
import pytest
from scipy import stats

from dlm_wm import WatermarkError
from dlm_wm.scheme.identity import salt_of, to_fragments
from tests.forger import successors, walk
from tests.synthetic import CHAT, ROBERTA, human_words, key, marked_ids, marked_text, words


@pytest.mark.parametrize("salt", [0, 255])
@pytest.mark.parametrize("key_format", [2, 3])
def test_every_way_of_reading_drops_the_salt_and_pays_for_it(key_format, salt):
    wm = key(key_format=key_format)
    ids = marked_ids(wm, 9, 120, salt=salt)
    for options, cost in [
        ({}, 40),
        ({"identity": 9}, 8),
        ({"candidates": range(16)}, 4 + 8 + 1),
        ({"candidates": range(4096)}, 12 + 8 + 1),
    ]:
        found = wm.detect(ids, spans=False, **options)
        assert (found.identity, found.evidence + math.log2(found.p_value)) == (9, pytest.approx(cost))


def test_two_texts_of_one_user_are_both_named(wm):
    parts = [marked_text(wm, 9, 150, seed=salt, salt=salt) for salt in (1, 2)]
    assert [span.identity for span in wm.detect(f" {human_words(200)}".join(parts)).spans] == [9, 9]


def test_salts_follow_from_the_prompt_and_the_identity_and_are_spread_evenly(wm):
    by_prompt = [salt_of(wm.key, 9, np.array([5, token])) for token in range(5000)]
    by_identity = [salt_of(wm.key, identity, np.array([5, 0])) for identity in range(5000)]
    assert by_prompt[0] == by_identity[9]
    assert all(stats.chisquare(np.bincount(each, minlength=256)).pvalue > 1e-3 for each in (by_prompt, by_identity))


@pytest.mark.parametrize(("layout", "options"), [({"key_format": 2}, {"identity": 2}), ({"bits": 0}, {})], ids=str)
def test_the_p_value_counts_the_salts(layout, options):
    ids = key().fingerprint.vocabulary.encode(human_words(80))
    keys = (key.__wrapped__(seed, colors=8, **layout) for seed in range(120))
    found = [wm.detect(ids, spans=False, fpr=0.5, **options) for wm in keys]
    p, unpaid = np.array([(each.p_value, 2**-each.evidence) for each in found]).T
    assert all(stats.binom.sf((p <= alpha).sum() - 1, len(p), alpha) > 1e-3 for alpha in (0.3, 0.1, 0.01))
    assert (unpaid <= 0.01).mean() > 0.5


def test_a_key_of_0_bits_finds_the_mark_and_names_nobody(wm):
    presence = key(bits=0)
    text = marked_text(presence, None, 50, salt=3)
    found = presence.detect(text)
    assert (found.watermarked, found.identity, found.uncertain_fragments) == (True, None, 0)
    assert "no identity" in found.summary
    assert [presence.verify(each, None) for each in (text, human_words(100))] == [True, False]
    for options in ({"user": "Ada"}, {"identity": 0}, {"candidates": ["Ada"]}):
        with pytest.raises(WatermarkError, match="0 bits"):
            presence.detect(text, **options)
    assert not wm.detector(presence, user="Ada")(text)
    assert wm.detector(presence, candidates=["Ada"])(text).names == ()


@pytest.mark.parametrize("layout", [{"bits": 0, "salt_bits": 0}, {"paper": True, "salt_bits": 8}, {"salt_bits": 17}])
def test_a_salt_that_cannot_work_is_refused(layout):
    with pytest.raises(WatermarkError, match="salt"):
        key(**layout)


def test_a_new_keys_colors_follow_from_the_model():
    assert key(model=CHAT).key.layout.colors == 8 < key(model=ROBERTA, colors=None).key.layout.colors
    assert key(model=CHAT, colors=4).key.layout.colors == 4


@pytest.mark.parametrize(("salt_bits", "least", "most"), [(0, 18, 20), (8, 0, 0)])
def test_a_forger_who_counts_pairs_names_the_victim_only_without_a_salt(salt_bits, least, most):
    wm, rng = key(colors=4, salt_bits=salt_bits, key_format=2), np.random.default_rng(0)
    pool = words(wm)[:150]  # so few words that pairs recur from text to text, as common ones do
    points, colors = (each(wm.fingerprint.classes(pool)) for each in (wm.fingerprint.points, wm.fingerprint.colors))

    def text(prompt):
        demands = points.demands(to_fragments(wm.key, [9], [salt_of(wm.key, 9, np.array([prompt]))])[0])
        places = [prompt]
        while len(places) < 100:
            places.append(rng.choice(np.flatnonzero(colors == demands[places[-1]])))
        return pool[places].tolist()

    texts = [text(prompt) for prompt in range(20)]
    assert all(wm.detect(each).identity == 9 for each in texts)
    assert least <= sum(9 in wm.detect(walk(successors(texts), 150, rng)).identities for _ in range(20)) <= most
