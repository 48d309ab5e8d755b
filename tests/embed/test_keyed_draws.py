"""Format 3's draws are fair, cost nothing at pace 0, and pay only for a text that lags."""

import math
from itertools import product

import numpy as np
import pytest
import torch
from scipy.stats import binomtest, chisquare
from tokenizers import Tokenizer, models

from dlm_wm import WatermarkError
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.denoising import DenoisingState, Proposal
from dlm_wm.embed.graded.next_token import UNKEYED_OPENING
from dlm_wm.embed.marker import Marker
from tests.embed.causal import PROMPT, evidence, fair_regret, logits_for, write
from tests.synthetic import MASK, WIDTH, drawn_ids, key, words

WM = key(key_format=3, colors=8)
BREAK = 50118


def test_over_identities_a_causal_draw_has_the_models_distribution():
    """Each identity has its own u for a pair, as each key has. The candidates are of every kind."""
    pool, vocabulary, rows = words(WM), WM.fingerprint.vocabulary, 400
    history = torch.as_tensor([*pool[100 : 100 + UNKEYED_OPENING], pool[0], pool[1], pool[0]])
    spellings = [vocabulary.encode(each)[0] for each in (" the", " The")]
    tokens = [pool[1], BREAK, *spellings, *pool[2:40]]  # a repeat, a dummy, one class twice, and more than 32
    logits = torch.full((WIDTH,), -torch.inf)
    logits[tokens] = torch.tensor([2.2, 1.8, 2.4, 2, 2.6, 1.5, *[0.0] * 36]) - torch.arange(42) / 1000
    marker, slots = Marker(WM.fingerprint, EmbedConfig(pace=0), rows, "cpu"), torch.arange(rows)
    for slot in range(rows):
        marker.start(slot, slot, PROMPT, 0.7, seed=slot)
    marker.advance(slots, history.expand(rows, -1))
    marked = logits.repeat(rows, 1)
    marker.mark_next(marked, slots)

    shares, expected = (marked[:, tokens] / 0.7).softmax(1), (logits[tokens] / 0.7).softmax(0)
    assert shares.amax(1).mean() > 0.6  # the key has decided most of it
    assert ((shares.mean(0) - expected).abs() <= 4 * (expected * (1 - expected) / rows).sqrt()).all()
    assert shares[:, -10:].sum(1) == pytest.approx(float(expected[-10:].sum()), rel=1e-3)


@pytest.mark.parametrize("shown", [True, False], ids=["confidence shown", "confidence not shown"])
def test_a_ranking_loop_keeps_its_distribution(shown, tmp_path):
    """Two masks compete, each between written words. The joint law of the winner and its token is known exactly."""
    spellings = ["".join(letters) for letters in product("bcdf", repeat=3)]
    Tokenizer(models.WordLevel({word: token for token, word in enumerate(spellings)}, "bbb")).save(
        f"{tmp_path}/tokenizer.json"
    )
    wm, pool, rows, mask = key(model=str(tmp_path), key_format=3), np.arange(1, 60), 800, 63
    chances = np.array([[0.45, 0.3, 0.15, 0.1], [0.4, 0.28, 0.2, 0.12]])
    tokens, config = pool[:8].reshape(2, 4), EmbedConfig(pace=0, protect=False, salt=0)
    canvas = np.tile([0, pool[10], mask, pool[11], pool[12], mask], (rows, 1))
    state = DenoisingState(wm.fingerprint, list(range(rows)), config, mask, rows, "drawn", range(rows))
    state.track(np.where(np.arange(6) > 0, mask, canvas))
    logits = torch.full((2, 64), -torch.inf).scatter_(1, torch.as_tensor(tokens), torch.tensor(chances).log().float())
    where, rng = canvas == mask, np.random.default_rng(0)
    state.begin_step(canvas, where, logits.repeat(rows, 1), 1.0)
    drawn = state.draw(rng.random(2 * rows))
    proposed = np.where(drawn.confidence == drawn.confidence.max(1, keepdims=True), drawn.drawn, canvas)
    written = state.finish_step(Proposal(proposed, drawn.drawn, drawn.confidence) if shown else Proposal(proposed))

    assert np.array_equal(written == mask, proposed == mask)
    assert (written != proposed).any(axis=1).mean() > 0.2
    wins = [chances[i] * ((chances[i][:, None] > chances[1 - i]) @ chances[1 - i]) for i in (0, 1)]
    expected, counts = np.concatenate(wins), np.array([(written == token).sum() for token in tokens.ravel()])
    assert not counts[expected == 0].any()
    assert chisquare(counts[expected > 0], rows * expected[expected > 0]).pvalue > 0.001


def test_at_pace_0_a_sampled_text_has_evidence_and_a_fair_regret():
    texts, regrets = write(WM, rows=8, length=200, temperature=0.7, pace=0)
    assert regrets.mean() == pytest.approx(fair_regret(200, 0.7), rel=0.1)
    assert np.mean([evidence(WM, text, row) for row, text in enumerate(texts)]) > 35


def test_a_greedy_text_at_pace_0_or_with_too_near_a_horizon_is_left_as_it_is():
    assert not write(WM, length=60, temperature=0, pace=0)[1].any()
    assert not write(WM, length=60, temperature=0, horizon=60)[1].any()
    assert write(WM, length=60, temperature=0)[1].any()


@pytest.mark.parametrize("temperature", [0, 0.3])
def test_by_default_a_text_gets_what_names_it_and_not_much_more(temperature):
    texts, regrets = write(WM, rows=4, length=300, temperature=temperature)
    assert all(80 < evidence(WM, text, row) < 125 for row, text in enumerate(texts))
    assert temperature or regrets.max() <= -math.log(0.02)


def test_only_a_text_that_lags_is_paid_for():
    def next_logits(text, pace):
        marker = Marker(WM.fingerprint, EmbedConfig(pace=pace, salt=0, protect=False), 1, "cpu", read_back=False)
        logits = torch.stack([logits_for(each) for each in range(40)])  # in any one, heat may not change the winner
        marker.start(0, 7, PROMPT, 0.7, seed=0)
        marker.advance(torch.tensor([0]), torch.tensor([text]))
        marker.mark_next(logits, torch.zeros(len(logits), dtype=torch.long))
        return logits

    ahead, behind = (drawn_ids(WM, 7, 60, [choices]) for choices in (8, 1))
    assert torch.allclose(next_logits(ahead, None), next_logits(ahead, 0))
    assert not torch.equal(next_logits(behind, None), next_logits(behind, 0))


def test_heat_never_lifts_a_token_below_the_floor():
    rows, logits = 200, logits_for(0, spread=3.0)
    marker, slots = Marker(WM.fingerprint, EmbedConfig(pace=5, protect=False), rows, "cpu"), torch.arange(rows)
    for slot in range(rows):
        marker.start(slot, slot, PROMPT, 1.0, seed=0)
    marker.advance(slots, torch.as_tensor(words(WM)[:30]).expand(rows, -1))
    marked, below = logits.repeat(rows, 1), logits < logits.max() + math.log(0.02)
    marker.mark_next(marked, slots)
    before, after = logits.softmax(0), marked.softmax(1).mean(0)
    assert after[logits.argmax()] < 0.8 * before.max()
    assert after[below].sum() < before[below].sum() + 3 * math.sqrt(before[below].sum() / rows)


def sampled_step(text, logits, rows, ranking, **options):
    """For one mask after the text, under `rows` identities: the logits that the loop gets, and the tokens written."""
    canvas = np.tile([*PROMPT, *text, MASK], (rows, 1))
    config = EmbedConfig(protect=False, salt=0, **options)
    state = DenoisingState(WM.fingerprint, list(range(rows)), config, MASK, rows, ranking, range(rows))
    state.track(np.where(np.arange(canvas.shape[1]) < len(PROMPT), canvas, MASK))
    biased = state.begin_step(canvas, canvas == MASK, logits.repeat(rows, 1), 1.0)
    drawn = state.draw(np.random.default_rng(0).random(rows))
    return biased, state.finish_step(Proposal(drawn.drawn, drawn.drawn, drawn.confidence))[:, -1]


def test_a_ranking_loop_is_paid_before_it_chooses_and_only_while_the_text_lags():
    """Once it has chosen its surest position, there is little left to pay with."""
    logits, (ahead, behind) = logits_for(0), (drawn_ids(WM, 0, 60, [choices]) for choices in (8, 1))
    assert torch.equal(sampled_step(ahead, logits, 1, "drawn")[0][0], logits)
    assert not torch.equal(sampled_step(behind, logits, 1, "drawn")[0][0], logits)
    assert torch.equal(sampled_step(behind, logits, 1, "drawn", pace=0)[0][0], logits)


def test_paying_leaves_a_line_break_its_probability():
    rows, pool, logits = 300, words(WM), torch.full((WIDTH,), -torch.inf)
    logits[[*pool[:5], BREAK]] = torch.tensor([0.3, 0.15, 0.1, 0.1, 0.1, 0.25]).log()
    biased, written = sampled_step(pool[100:110], logits, rows, "other", pace=5)
    assert biased.softmax(1).amax(1).mean() > 0.5
    assert binomtest(int((written == BREAK).sum()), rows, 0.25).pvalue > 0.01


def test_one_prompt_gives_other_answers_and_one_seed_the_same():
    """Even answers that open alike must part ways, so here the model leaves no choice at first."""

    def answers(seed):
        return write(WM, rows=6, length=60, temperature=0.7, pace=0, identity=7, seed=seed, sure_until=30)[0]

    first = answers(0)
    assert first == answers(0)
    texts = np.array(first + answers(10))[:, 30:]
    alike = (texts[:, None] == texts).mean(axis=2)[np.triu_indices(len(texts), 1)]
    assert (alike > 0.9).mean() < 0.15


@pytest.mark.parametrize("temperature", [0, 0.7])
def test_an_answer_that_is_continued_keeps_its_salt(temperature):
    first = write(WM, rows=1, length=150, temperature=temperature)[0][0]
    second = write(WM, rows=1, length=150, temperature=temperature, prompt=[*PROMPT, *first], seed=5)[0][0]
    assert evidence(WM, first + second, 0) > 1.5 * max(evidence(WM, first, 0), evidence(WM, second, 0))


def test_pace_0_is_refused_where_nothing_is_free():
    with pytest.raises(WatermarkError, match="no mark is free"):
        Marker(key(key_format=2).fingerprint, EmbedConfig(pace=0), 1, "cpu")
