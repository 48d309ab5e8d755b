"""A diffusion model as its own proxy."""

from functools import cache

import numpy as np
import pytest
import torch
import transformers

from dlm_wm import Watermark, WatermarkError
from dlm_wm.detect import replay
from dlm_wm.detect.text.predictions import Hints
from dlm_wm.proxy import diffusion, load_proxy
from dlm_wm.scheme.key import throwaway_secret
from dlm_wm.scheme.levels import CHANCES, EDGES
from tests.proxy.evidence import known_evidence
from tests.proxy.toys import IDENTITY, SPECIAL, WORDS, save_tokenizer


@cache
def masked_key(key_format=3):
    """For a masked model with random weights, whose tokens depend mostly on their neighbors and their position."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = transformers.BertConfig(
        vocab_size=len(SPECIAL + WORDS), **sizes, initializer_range=0.4, tie_word_embeddings=False
    )
    network, folder = transformers.BertForMaskedLM(config).requires_grad_(False), save_tokenizer(template=None)
    network.cls.predictions.decoder.weight *= 3
    network.save_pretrained(folder)
    return Watermark.create(folder, secret=throwaway_secret(0), salt_bits=0, key_format=key_format)


@pytest.mark.filterwarnings("ignore::dlm_wm.WatermarkWarning")
def test_retracing_the_loop_adds_evidence():
    wm = masked_key()
    proxy, texts = load_proxy("auto", [wm.fingerprint]), wm.generate(WORDS[:16], IDENTITY, pace=0, length=32, seed=0)
    plain = sum(known_evidence(wm, each.tokens, IDENTITY) for each in texts)
    read = sum(known_evidence(wm, each.tokens, IDENTITY, proxy, word) for each, word in zip(texts, WORDS, strict=False))
    assert read > 1.15 * plain


def test_blocks_are_committed_in_turn_and_a_batch_changes_nothing():
    wm = masked_key()
    proxy, vocabulary = load_proxy("auto", [wm.fingerprint]), wm.fingerprint.vocabulary
    ids, odd = np.arange(10, 29), np.array([SPECIAL.index("<mask>"), -1, 10**9, 9])
    (alone,) = proxy.predict(vocabulary, [ids], [Hints()])
    together, _, empty = proxy.predict(vocabulary, [ids, odd, ids[:0]], [Hints(), Hints("bab " * 900), Hints()])
    assert sorted(alone.commit_ranks) == list(range(19))
    assert (alone.commit_ranks // 8 == np.arange(19) // 8).all()
    assert together.logprobs == pytest.approx(alone.logprobs, abs=1e-3)
    assert len(empty.written) == 0
    known = np.arange(19) // 8 * 8 + 7 - np.arange(19) % 8
    assert (proxy.retrace(vocabulary, [ids], [Hints()], [known])[0].commit_ranks[:16] == known[:16]).all()


def test_a_token_that_could_not_have_won_its_position_leaves_the_draw():
    best = np.log([0.5, 0.3, 0.2])
    assert np.exp(diffusion._given_chosen(best[1], best, np.zeros((0, 3)))[1]) == pytest.approx([0.5, 0.3, 0.2])
    # Whatever the waiting position drew had a probability of 0.25, which outranks only the last token.
    own, others = diffusion._given_chosen(best[1], best, np.log([[0.25] * 4]))
    assert np.exp([own, *others]) == pytest.approx([0.375, 0.625, 0.375, 0], abs=1e-4)


def test_the_density_of_a_pair_that_shared_its_draw():
    rng, probabilities = np.random.default_rng(0), np.array([0.2, 0.8])
    left, right = rng.random((2, 200_000, 2))
    r = (1 - left) * (1 - right)
    won = (np.log(1 - r * (1 - np.log(r))) / probabilities).argmax(axis=1) == 0
    observed = np.histogram(left[won, 0], EDGES)[0] / won.sum()
    assert observed == pytest.approx(replay._shared_density(probabilities[:1])[0] * CHANCES, abs=0.005)


def test_it_serves_only_format_3_keys_with_its_own_tokenizer():
    with pytest.raises(WatermarkError, match="only for keys of format 3"):
        masked_key(2).detector(proxy="auto")
    other = Watermark.create(save_tokenizer(WORDS[::-1]), key_format=3)
    with pytest.raises(WatermarkError, match="own tokenizer"):
        other.detect(" ".join(WORDS[:200]), proxy=masked_key().key.model)
