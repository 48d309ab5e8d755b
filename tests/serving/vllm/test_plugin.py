"""In CI these drive our stand-ins, and under scripts/test-engines the classes of an installed vLLM."""

import enum
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies

from dlm_wm import WatermarkError
from dlm_wm.serving import batch as marking
from dlm_wm.serving.batch import BatchMarker, Texts
from dlm_wm.serving.vllm import plugin as vllm_plugin
from dlm_wm.serving.vllm.hooks import attach, check_config
from dlm_wm.serving.vllm.processors import RowProcessor, SlotProcessor
from tests.serving.common import (
    EXTRAS,
    LENGTH,
    OFF,
    WIDTH,
    check_floor,
    check_identities,
    logits_at,
    prompt_of,
    small_key,
)
from tests.serving.vllm import runner as vllm_runner
from tests.serving.vllm.runner import REAL, drive, gemma_sampler, masked_sampler, params

CONFIG = SimpleNamespace(additional_config={})
Direction = enum.Enum("Direction", "UNIDIRECTIONAL SWAP")
if REAL:
    from vllm.v1.worker.gpu.sample.logits_processor import loader


@pytest.fixture
def start(configure, monkeypatch):
    """Configures the plugin as if vLLM had registered it."""
    monkeypatch.setattr(vllm_plugin, "_installed", True)
    return configure


def autoregressive():
    if not REAL:
        return vllm_runner.Sampler(vllm_plugin.Processor(CONFIG, None))
    table = SimpleNamespace(**dict.fromkeys(loader.LogitsProcRequestState.__annotations__))
    return vllm_runner.Sampler(*loader.build_custom_logits_processors(CONFIG, table, False))  # by the entry point


def attached(sampler):
    runner = SimpleNamespace(sampler=sampler)
    attach(runner)
    return runner.sampler


SAMPLERS = [autoregressive, masked_sampler, gemma_sampler]
if REAL:
    SAMPLERS += [
        pytest.param(lambda name=name: masked_sampler(name), id=name) for name in ("low_confidence", "leftmost")
    ]


@pytest.mark.parametrize("make", SAMPLERS)
def test_each_request_carries_its_own_identity(start, make):
    start()
    check_identities(drive(attached(make()), EXTRAS))


@pytest.mark.parametrize("make", SAMPLERS)
def test_no_token_is_below_the_floor(start, make):
    start(strength=50)
    check_floor(drive(attached(make()), EXTRAS, 40))


@pytest.mark.parametrize("make", SAMPLERS[1:])
def test_with_the_mark_off_a_diffusion_sampler_writes_what_it_would(start, make):
    start()
    theirs = drive(make(), OFF, 24)
    assert drive(attached(make()), OFF, 24) == theirs
    assert drive(attached(make()), EXTRAS, 24)[1] == theirs[1]


def test_preemption_and_company_change_no_token(start):
    start()
    alone = drive(attached(autoregressive()), EXTRAS[:1], 48, preempt=False)
    assert drive(attached(autoregressive()), EXTRAS, 48)[0] == alone[0]


@pytest.mark.parametrize("make", [autoregressive, gemma_sampler])
def test_a_batch_of_long_texts_is_marked_in_parts_to_the_same_effect(start, make, monkeypatch):
    start(strength=50)
    whole, sizes, embed = drive(attached(make()), EXTRAS, 24), [], marking.Embedder.__call__
    monkeypatch.setattr(marking, "_POSITIONS", 90)
    monkeypatch.setattr(marking.Embedder, "__call__", lambda *given: sizes.append(given[2].shape) or embed(*given))
    assert drive(attached(make()), EXTRAS, 24) == whole
    assert max(rows * (length - 1) for rows, length in sizes) <= 90


def test_the_mark_does_not_change_the_number_of_steps(start, monkeypatch):
    start(strength=50)
    steps, project = [], vllm_runner.project
    monkeypatch.setattr(vllm_runner, "project", lambda hidden: steps.append(len(hidden)) or project(hidden))
    marked = drive(attached(masked_sampler()), EXTRAS[:1], 48)
    half = len(steps)
    assert drive(masked_sampler(), OFF[:1], 48) != marked
    assert steps[:half] == steps[half:]


def test_a_pair_across_two_canvases_counts(start):
    start(strength=50, protect=False)
    output = drive(attached(gemma_sampler()), EXTRAS[:1])[0]
    (span,) = small_key().detect(output, identity=0xC0FFEE, spans=False).spans
    borders = set(range(vllm_runner.CANVAS, LENGTH, vllm_runner.CANVAS))
    assert len(borders & set(span.holding[:, 0].tolist())) >= 3  # of 7; by chance, one in 16 or fewer holds


def update(added=(), removed=(), moved=()):
    added = [(row, params(EXTRAS[job]), prompt_of(job), output) for row, job, output in added]
    return SimpleNamespace(added=added, removed=removed, moved=moved)


def by_rows(processor, length):
    outputs = [[] for _ in EXTRAS]
    processor.update_state(update([(job, job, output) for job, output in enumerate(outputs)]))
    for step in range(length):
        logits = logits_at(range(len(EXTRAS)), [len(prompt_of(job)) + step for job in range(len(EXTRAS))])
        for output, token in zip(outputs, processor.apply(logits).argmax(1).tolist(), strict=True):
            output.append(token)
        processor.update_state(None)
    return outputs


def test_the_first_runner_gets_the_same_mark(start):
    start()
    processor = vllm_plugin.Processor(CONFIG, torch.device("cpu"), False)
    assert not processor.is_argmax_invariant()
    outputs = by_rows(processor, LENGTH)
    check_identities(outputs)
    assert [output[:24] for output in outputs] == drive(attached(autoregressive()), EXTRAS, 24)


def test_the_first_runner_keeps_the_floor(start):
    check_floor(by_rows(RowProcessor(start(strength=50)), 40))


def test_each_of_several_choices_carries_the_identity_in_both_runners(start):
    """With n > 1, vLLM adds a request for each choice. They share their prompt and their parameters."""
    ours, shared, prompt, outputs = start(), params(EXTRAS[0], temperature=0.8), prompt_of(0), [[], []]
    first, second, generator = RowProcessor(ours), attached(autoregressive()), torch.Generator().manual_seed(0)
    added = [(row, shared, prompt, output) for row, output in enumerate(outputs)]
    first.update_state(SimpleNamespace(added=added, removed=(), moved=()))
    table = second.req_states
    for choice in range(2):
        table.add_request(choice, len(prompt), prompt, 0, LENGTH)
        second.add_request(table.slots[choice], shared)
    for position in range(len(prompt), len(prompt) + LENGTH):
        logits = logits_at([0, 0], [position] * 2)
        marked = first.apply(logits.clone())
        second(logits, vllm_runner.input_batch(list(table.slots.values()), np.full(2, position), np.ones(2, int)))
        assert torch.equal(logits, marked)
        for choice, drawn in enumerate((marked / 0.8).softmax(1).multinomial(1, generator=generator).tolist()):
            outputs[choice] += drawn
            table.append(choice, drawn)
    assert outputs[0] != outputs[1]
    assert [small_key().detect(output).identities for output in outputs] == [[0xC0FFEE]] * 2


def test_rows_keep_their_identity_as_they_join_move_and_leave(start):
    ours, jobs = start(strength=50), range(len(EXTRAS))
    outputs = [each[:20] for each in by_rows(RowProcessor(ours), 20)]

    def step(processor, rows):
        return processor.apply(logits_at(rows, [100] * len(rows)))

    alone = []
    for job in jobs:
        processor = RowProcessor(ours)
        processor.update_state(update([(0, job, outputs[job])]))
        alone.append(step(processor, [job])[0])
    assert not torch.equal(alone[0], logits_at([0], [100])[0])

    @settings(max_examples=15)
    @given(strategies.lists(strategies.tuples(*[strategies.integers(0, 3)] * 3), min_size=1, max_size=8))
    def check(changes):
        processor, batch = RowProcessor(ours), []
        for kind, first, second in changes:
            row, other = first % max(len(batch), 1), second % max(len(batch), 1)
            if kind == 0 or len(batch) < 2:
                processor.update_state(update([(len(batch), second, outputs[second])]))
                batch.append(second)
            elif kind == 1:  # a newcomer takes the row of one that left, which is not announced
                processor.update_state(update([(row, second, outputs[second])]))
                batch[row] = second
            elif kind == 2 and row != other:
                processor.update_state(update(moved=[(row, other, Direction.SWAP)]))
                batch[row], batch[other] = batch[other], batch[row]
            else:
                last = len(batch) - 1
                processor.update_state(
                    update(removed=[row], moved=[(last, row, Direction.UNIDIRECTIONAL)] * (row < last))
                )
                batch[row] = batch[last]
                batch.pop()
            assert torch.equal(step(processor, batch), torch.stack([alone[job] for job in batch]))

    check()


def test_what_a_grammar_forbids_stays_forbidden(start):
    processor, logits = RowProcessor(start(strength=50, floor=0, protect=False)), logits_at([0, 2, 3], [50] * 3)
    processor.update_state(update([(row, job, prompt_of(3)) for row, job in enumerate([0, 2, 3])]))
    for row, allowed in zip(logits, (20, 1, 0), strict=True):
        row[row.argsort(descending=True)[allowed:]] = -math.inf
    before, after = logits.clone(), processor.apply(logits)
    assert torch.equal(after.isfinite(), before.isfinite())
    assert not after.isnan().any()
    assert not torch.equal(after[0], before[0])


def test_a_step_copies_nothing_to_the_host(start):
    """A tensor on the meta device has no content, so to read one is an error."""
    marker = BatchMarker(start())
    requests = [marker.admit(extra, prompt_of(0)) for extra in EXTRAS]
    logits, numbers = torch.empty(32, WIDTH, device="meta"), torch.empty(4, 40, dtype=torch.int32, device="meta")
    texts = Texts(numbers[:, 0], np.full(4, 40), lambda members, longest: numbers[: len(members), :longest])
    marker.mark(logits[:4], requests, texts)
    marker.mark(logits, requests, texts, numbers[:, :8], numbers[0, :32].long(), threshold=0.9)
    assert logits._version == 2  # each step wrote to them


def test_a_bad_request_is_refused_and_cannot_stop_the_engine(start, caplog):
    start(allow=None)
    vllm_plugin.Processor.validate_params(params({"another_plugin": 1}))
    with pytest.raises(ValueError, match="name an identity"):
        vllm_plugin.Processor.validate_params(params(EXTRAS[0]))
    with pytest.raises(ValueError, match="beam search"):
        vllm_plugin.Processor.validate_params(params(watermarking=False, max_tokens=1, detokenize=False))
    # One that gets past the server's check has the default identity, and neither its own choice nor none.
    for extra in EXTRAS[:2]:
        assert drive(attached(autoregressive()), [extra], 24) == drive(attached(autoregressive()), [None], 24)
    assert "should have been refused" in caplog.text


def test_unconfigured_it_does_nothing(monkeypatch):
    monkeypatch.setattr(vllm_plugin.settings.os, "environ", {})
    vllm_plugin.register()
    assert not vllm_plugin._installed
    vllm_plugin.Processor.validate_params(params({"dlm_wm_identity": "anything"}))
    sampler = autoregressive()
    assert [each.add_request(0, params()) for each in sampler.logits_processors] == [False]
    assert drive(sampler, EXTRAS, 16) == drive(vllm_runner.Sampler(), EXTRAS, 16)
    assert vllm_plugin.Processor(CONFIG, torch.device("cpu"), False).is_argmax_invariant()


def test_it_refuses_to_start_where_it_cannot_mark(start, monkeypatch):
    ours, writes = start(), SimpleNamespace(runner_type="generate")
    check_config(SimpleNamespace(speculative_config=None, model_config=writes))
    with pytest.raises(WatermarkError, match="speculative"):
        check_config(SimpleNamespace(speculative_config=object(), model_config=writes))
    with pytest.raises(WatermarkError, match="no text"):
        check_config(SimpleNamespace(speculative_config=None, model_config=SimpleNamespace(runner_type="pooling")))
    for sampler in (None, vllm_runner.Sampler(), type("NewSampler", (vllm_runner.Sampler,), {})(SlotProcessor(ours))):
        with pytest.raises(WatermarkError, match="cannot mark under"):
            attached(sampler)
    attach(SimpleNamespace(sampler=None, is_last_pp_rank=False))

    stamped = SimpleNamespace(additional_config={vllm_plugin.STAMP: ours.summary()})
    vllm_plugin.Processor(stamped, None)
    start(identity=8)
    with pytest.raises(WatermarkError, match="every node"):
        vllm_plugin.Processor(stamped, None)
    monkeypatch.setattr(vllm_plugin, "_installed", False)
    with pytest.raises(WatermarkError, match="VLLM_PLUGINS"):
        vllm_plugin.Processor(CONFIG, None)
    monkeypatch.setattr(vllm_plugin.settings.os, "environ", {})
    with pytest.raises(WatermarkError, match="every node"):
        vllm_plugin.Processor(stamped, None)


def test_the_first_runner_is_told_to_keep_its_outputs_current(start):
    batch = SimpleNamespace(logitsprocs=SimpleNamespace(all=[RowProcessor(start())]))
    attach(SimpleNamespace(sampler=vllm_runner.Sampler(), input_batch=batch))
    assert batch.logitsprocs_need_output_token_ids


@pytest.mark.skipif(not REAL, reason="needs vLLM")
def test_the_hooks_find_their_targets(configure, monkeypatch):
    from vllm.engine.arg_utils import EngineArgs
    from vllm.plugins import load_plugins_by_group
    from vllm.v1.core.sched.scheduler import Scheduler
    from vllm.v1.worker.worker_base import WorkerWrapperBase

    configure()
    monkeypatch.setattr(vllm_plugin, "_installed", False)
    targets = (EngineArgs, "create_engine_config"), (Scheduler, "_free_request"), (WorkerWrapperBase, "init_device")
    before = [getattr(*target) for target in targets]
    for target, method in zip(targets, before, strict=True):
        monkeypatch.setattr(*target, method)
    for _ in range(2):
        load_plugins_by_group("vllm.general_plugins")["dlm_wm"]()
    assert [getattr(*target).__wrapped__ for target in targets] == before
