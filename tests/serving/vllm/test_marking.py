"""In CI these drive our stand-ins, and under scripts/test-engines the samplers of an installed vLLM."""

import logging
from functools import partial

import numpy as np
import pytest
import torch

from dlm_wm.serving import batch
from dlm_wm.serving.reports import Reporter
from tests.serving.common import EXTRAS, FLOOR, LENGTH, OFF, check_floor, check_identities, ranks, regrets, small_key
from tests.serving.vllm import second_runner
from tests.serving.vllm.diffusion_runners import gemma_runner, masked_runner
from tests.serving.vllm.first_runner import FirstRunner
from tests.serving.vllm.scheduler import DRAFTS, REAL, attached, drafter_from, drive
from tests.serving.vllm.second_runner import CANVAS, SecondRunner

AUTOREGRESSIVE, DIFFUSION = [FirstRunner, SecondRunner], [masked_runner, gemma_runner]
if REAL:
    DIFFUSION += [pytest.param(partial(masked_runner, name), id=name) for name in ("low_confidence", "leftmost")]
each_runner = pytest.mark.parametrize("make", AUTOREGRESSIVE + DIFFUSION)
each_autoregressive = pytest.mark.parametrize("make", AUTOREGRESSIVE)


@each_runner
def test_each_request_carries_its_own_identity_and_is_counted(configure, make):
    ours, runner = configure(), attached(make())
    runner.batch.reporter = Reporter(ours, logging.getLogger("test"))
    check_identities(drive(runner, EXTRAS))
    runner.batch.reporter.join()
    assert runner.batch.reporter.counts == {"marked": 3, "opted_out": 1}


@each_runner
def test_no_token_is_below_the_floor(configure, make):
    configure(strength=50, floor=FLOOR, protect=False)
    check_floor(drive(attached(make()), EXTRAS, 16))


@each_runner
def test_a_request_that_opts_out_gets_what_it_would(configure, make):
    configure()
    theirs = drive(make(), OFF[:2], 24)
    assert drive(attached(make()), OFF[:2], 24) == theirs
    assert drive(attached(make()), EXTRAS[:2], 24)[1] == theirs[1]


@pytest.mark.parametrize("key_format", [2, 3])
def test_preemption_company_drafts_and_the_runner_change_no_token(configure, tmp_path, key_format):
    small_key(key_format=key_format).save(tmp_path / "key.json")
    configure(key=tmp_path / "key.json")
    alone = drive(attached(SecondRunner()), EXTRAS[:1], 56, preempt=False)
    together = drive(attached(SecondRunner()), EXTRAS, 56)
    assert together[0] == alone[0]
    assert regrets(0, alone[0]).max() > 0
    for make in AUTOREGRESSIVE[::-1]:
        runner = attached(make(DRAFTS))
        assert drive(runner, EXTRAS, 56, drafter=drafter_from(together)) == together


@pytest.mark.parametrize("make", [partial(FirstRunner, DRAFTS), partial(SecondRunner, DRAFTS), *DIFFUSION[:2]])
def test_the_kept_state_equals_one_rebuilt_from_the_text(configure, make):
    configure()
    runner = attached(make())
    drafter = drafter_from(drive(attached(SecondRunner()), EXTRAS[:1], 48)) if runner.drafts else None
    finish, kept = runner.batch.finish, []

    def compare(requests):
        (request,) = requests
        kept.extend([request, [each[request.slot].clone() for each in runner.batch.marker.tensors]])
        finish(requests)

    runner.batch.finish = compare
    (output,) = drive(runner, EXTRAS[:1], 48, drafter=drafter)
    runner.batch.place(kept[0], output, 0)
    assert runner.batch.marker.length[0] == 48
    for before, rebuilt in zip(kept[1], runner.batch.marker.tensors, strict=True):
        assert torch.equal(before, rebuilt[0])


@each_autoregressive
def test_sampled_answers_carry_their_identity_under_speculation(configure, make):
    configure()
    likely = drive(attached(make()), EXTRAS[:1], temperature=0.8, seed=1)
    outputs = drive(attached(make(DRAFTS)), EXTRAS[:1], drafter=drafter_from(likely), temperature=0.8, seed=1)
    assert [small_key().detect(each[0]).identities for each in (likely, outputs)] == [[0xC0FFEE]] * 2


@pytest.mark.parametrize("make", [*AUTOREGRESSIVE, masked_runner])
def test_the_mark_stays_within_the_callers_truncation(configure, make):
    configure(pace=4, floor=0, protect=False)
    (output,) = drive(attached(make()), EXTRAS[:1], 48, temperature=1.0, top_k=3)
    assert set(ranks(0, output)) == {0, 1, 2}
    if make in AUTOREGRESSIVE:  # the diffusion samplers have no min-p
        (output,) = drive(attached(make()), EXTRAS[:1], 48, temperature=1.0, min_p=0.5)
        assert 0 < regrets(0, output).max() <= np.log(2) + 1e-4


@each_autoregressive
def test_truncation_is_not_applied_again_to_the_marked_logits(configure, make, monkeypatch):
    """A second top-p would cut the tokens that the key left to the sampler."""
    configure()

    def two_tokens(self, logits, *_):
        self.steps += 1
        logits.fill_(-torch.inf)[:, 10:12] = torch.tensor([1.0, 0.0])

    monkeypatch.setattr(batch.BatchMarker, "mark_next", two_tokens)
    assert set(drive(attached(make()), EXTRAS[:1], 24, temperature=1.0, top_p=0.5)[0]) == {10, 11}


@each_autoregressive
@pytest.mark.parametrize("truncation", [{"top_k": 1}, {"top_p": 0.01}, {"min_p": 1.0}], ids=str)
def test_truncating_to_one_token_is_marked_as_greedy(configure, make, truncation):
    configure(strength=50, protect=False)
    (output,) = drive(attached(make()), EXTRAS[:1], 8, temperature=0.7, **truncation)
    assert [output] == drive(attached(make()), EXTRAS[:1], 8)
    assert regrets(0, output).max() > 0


@each_autoregressive
def test_ranks_agree_on_a_seed_that_differs_between_tries_and_survives_preemption(configure, make):
    configure()

    def seeds(runner, **options):
        started, start = [], runner.batch.marker.start
        runner.batch.marker.start = lambda *given: started.append(given[4]) or start(*given)
        drive(runner, EXTRAS[:1] * 2, numbers=[0, 0], temperature=0.8, **options)
        runner.batch.marker.start = start
        return started

    runner = attached(make())
    first, second, resumed = seeds(runner, length=34)
    assert first == resumed != second
    assert seeds(attached(make()), length=2) == [first, second]  # another rank
    assert not {first, second} & set(seeds(runner, length=2))  # another try, even under the same ids
    assert seeds(runner, length=2, seed=5) == [5, 5]


@each_autoregressive
def test_several_choices_differ_and_each_carries_the_identity(configure, make):
    configure()
    first, second = drive(attached(make()), EXTRAS[:1] * 2, numbers=[0, 0], temperature=0.8)
    assert np.equal(first, second).mean() < 0.5
    assert [small_key().detect(output).identities for output in (first, second)] == [[0xC0FFEE]] * 2


@pytest.mark.skipif(REAL, reason="reads the stand-in's logits")
def test_raw_log_probabilities_come_from_unmarked_logits(configure):
    configure(strength=50, protect=False)
    runners = attached(SecondRunner()), SecondRunner()
    marked, plain = (drive(runner, EXTRAS[:1], 8) for runner in runners)
    assert marked != plain
    assert torch.equal(*(runner.sampler.raw_logits for runner in runners))


@pytest.mark.parametrize("make", [SecondRunner, gemma_runner])
def test_a_large_batch_is_marked_in_parts_to_the_same_effect(configure, make, monkeypatch):
    configure(strength=50)
    whole = attached(make())
    monkeypatch.setattr(batch, "_LOGIT_BYTES", 1)
    in_parts = attached(make())
    assert in_parts.batch.step_bytes * 3 == whole.batch.step_bytes
    assert drive(in_parts, EXTRAS, CANVAS) == drive(whole, EXTRAS, CANVAS)


def test_the_mark_does_not_change_the_number_of_steps(configure, monkeypatch):
    configure(strength=50)
    steps, project = [], second_runner.project
    monkeypatch.setattr(second_runner, "project", lambda hidden: steps.append(len(hidden)) or project(hidden))
    marked = drive(attached(masked_runner()), EXTRAS[:1], 48)
    half = len(steps)
    assert drive(masked_runner(), OFF[:1], 48) != marked
    assert steps[:half] == steps[half:]


def test_a_pair_across_two_canvases_counts(configure):
    configure(strength=50, protect=False)
    output = drive(attached(gemma_runner()), EXTRAS[:1])[0]
    (span,) = small_key().detect(output, identity=0xC0FFEE, spans=False).spans
    assert len(set(range(CANVAS, LENGTH, CANVAS)) & set(span.holding[:, 0].tolist())) >= 3  # of 7; 1 by chance
