from functools import partial

import pytest
import torch

from benchmarks.engine_step import Usage
from dlm_wm import WatermarkError
from dlm_wm.embed.canvas import PADDING, UNDECIDED
from dlm_wm.serving.batch import BatchMarker, Capacity, drafts_before
from tests.serving.common import EXTRAS, WIDTH, logits_at, prompt_of

CAPACITY = Capacity(3, 1, WIDTH, torch.device("cpu"))


def test_a_request_that_lost_its_slot_is_rebuilt_in_another(configure):
    batch = BatchMarker(configure(strength=50, protect=False), CAPACITY)
    requests = [batch.admit(str(job), {"dlm_wm_identity": job}, prompt_of(job)) for job in range(4)]
    rebuilt = []

    def step(*jobs):
        logits = logits_at(jobs, [50] * len(jobs))
        slots = batch.slots_of([requests[job] for job in jobs], lambda each: rebuilt.append(each.id) or [20, 30, 40])
        batch.mark_next(logits, slots)
        return dict(zip(jobs, logits, strict=True))

    first = step(0, 1, 2)
    step(2, 3, 0)
    again = step(1, 0, 2)
    assert rebuilt == ["0", "1", "2", "3", "1"]
    assert all(torch.equal(first[job], again[job]) for job in first)
    with pytest.raises(WatermarkError, match="over its limit of 3"):
        step(0, 1, 2, 3)


@pytest.mark.parametrize("temperature", [0.0, 0.7])
def test_what_a_grammar_forbids_stays_forbidden(configure, temperature):
    batch, logits = BatchMarker(configure(pace=4, floor=0, protect=False), CAPACITY), logits_at([0, 2, 3], [50] * 3)
    requests = [batch.admit("any", EXTRAS[job], prompt_of(job), temperature, 0) for job in (0, 2, 3)]
    for row, allowed in zip(logits, (20, 1, 0), strict=True):
        row[row.argsort(descending=True)[allowed:]] = -torch.inf
    before = logits.clone()
    batch.mark_next(logits, batch.slots_of(requests, lambda _: prompt_of(3) * 2))
    assert not (logits.isfinite() & ~before.isfinite()).any()
    assert not logits.isnan().any()
    assert logits[:2].isfinite().any(1).all()
    assert not torch.equal(logits[0], before[0])


def test_memory_for_the_step_is_held_until_the_first_one(configure):
    batch = BatchMarker(configure(), CAPACITY)
    assert batch._reserved.nbytes == batch.step_bytes > 3 * WIDTH * 4
    batch.mark_next(logits_at([0], [0]), torch.zeros(1, dtype=torch.long))
    assert batch._reserved is None


def test_a_compiled_step_marks_the_same(configure, monkeypatch):
    """It is traced whole, and run without generating code, which would take minutes."""
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend="eager"))
    results = []
    for compiled in (False, True):
        batch, logits = BatchMarker(configure(compile=compiled, protect=False), CAPACITY), logits_at([0, 1], [50] * 2)
        requests = [batch.admit("any", None, prompt_of(job), 0.7, 0) for job in range(2)]
        slots = batch.slots_of(requests, lambda _: prompt_of(3))
        batch.advance(slots, torch.tensor([[20], [30]]))
        batch.mark_next(logits, slots)
        results.append(logits)
    assert torch.equal(*results)
    assert not torch.equal(results[0], logits_at([0, 1], [50] * 2))


def test_each_row_gets_the_drafts_before_it():
    drafts = drafts_before(torch.tensor([5, 6, 7]), torch.tensor([0, 0, 0, 2, 3]), torch.tensor([0, 1, 2, 1, 0]), 2)
    assert drafts.tolist() == [[-1, -1], [5, -1], [5, 6], [7, -1], [-1, -1]]


@pytest.mark.parametrize("positions", [1, 16])
def test_a_step_stays_within_the_memory_that_was_reserved(configure, positions):
    batch = BatchMarker(configure(), Capacity(3, positions, WIDTH, CAPACITY.device), causal=positions == 1)
    requests = [batch.admit("any", None, prompt_of(job) * 50, 0.7, 0) for job in range(3)]
    slots, logits = batch.slots_of(requests, lambda _: prompt_of(3) * 20), torch.randn(3 * positions, WIDTH)
    with Usage() as usage:
        if positions == 1:
            batch.mark_next(logits, slots)
        else:
            batch.mark_block(logits, slots, torch.full((3, positions), UNDECIDED), torch.arange(len(logits)))
        batch.advance(slots, torch.full((3, positions), 20))
    assert 0 < usage.peak <= batch.step_bytes


def test_a_step_of_speculation_may_have_no_draft():
    none = torch.zeros(2, dtype=torch.long)
    assert drafts_before(none[:0], none, none, 3).tolist() == [[PADDING] * 3] * 2
