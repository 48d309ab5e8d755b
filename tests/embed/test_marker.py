"""The state that a Marker keeps of each text."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from dlm_wm.embed.canvas import PADDING, UNDECIDED
from dlm_wm.embed.config import EmbedConfig
from dlm_wm.embed.graded.tables import codewords_of, graded_tables_of
from dlm_wm.embed.marker import Marker
from dlm_wm.scheme import levels
from dlm_wm.scheme.identity import to_fragments
from tests.embed.causal import PROMPT, evidence, logits_for, write
from tests.synthetic import HUMAN, WIDTH, key, words

KEYS = [{"key_format": 3}, {"key_format": 3, "context": 2}, {"key_format": 2}]
ONE = torch.tensor([0])


def started(wm, temperature=0.7, slots=1, device="cpu", **options):
    marker = Marker(wm.fingerprint, EmbedConfig(**options), slots, device, read_back=False)
    for slot in range(slots):
        marker.start(slot, 7, PROMPT, temperature, seed=1)
    return marker


def next_logits(marker, drafts=None):
    logits = logits_for(3)[None]
    marker.mark_next(logits, ONE, drafts)
    return logits


@pytest.mark.parametrize("layout", [{}, {"context": 2}, {"bits": 128}, {"bits": 0}], ids=str)
def test_the_devices_numbers_are_the_detectors(layout):
    wm = key(key_format=3, **layout)
    fingerprint, tables = wm.fingerprint, graded_tables_of(wm.fingerprint, torch.device("cpu"))
    older, previous, last = np.random.default_rng(0).choice(fingerprint.classes(words(wm)), (3, 2000))
    fragments = to_fragments(wm.key, [0], [200])
    contexts = fingerprint.join(older, previous) if fingerprint.layout.context == 2 else previous
    expected = fingerprint.scorer.pairs(contexts, last).ranks(fingerprint.scorer.codewords(fragments))[0]
    pairs = tables.pairs(*map(torch.as_tensor, (older, previous, last)))
    codewords = torch.as_tensor(codewords_of(fingerprint, fragments))[0, pairs.part]
    assert tables.ranks(pairs, codewords).tolist() == expected.tolist()
    assert tables.scores(pairs, codewords).tolist() == levels.DEFAULT_TABLE[levels.level_of(expected)].tolist()


@pytest.mark.parametrize("layout", KEYS, ids=str)
@settings(max_examples=4)
@given(seed=st.integers(0, 999))
def test_the_kept_state_is_the_one_rebuilt_from_the_text(layout, seed):
    """The text arrives in pieces, among rejected drafts, and is preempted, edited and moved to another slot."""
    wm, rng = key(**layout), np.random.default_rng(seed)
    sample = f"{HUMAN[seed:][:500]}\n\n<think>It is `so` [1].</think>\n```\nx = 1\n```\n{HUMAN[seed:][:300]}"
    text, thinking = wm.fingerprint.vocabulary.encode(sample), ("<think>", "</think>")
    kept, done = started(wm, slots=2, thinking=thinking), 0
    while done < len(text):
        event = rng.integers(20)
        if event < 2:
            if event and done:
                text[rng.integers(done)] = int(rng.choice(words(wm)))
            kept.start(1, 7, PROMPT, 0.7, seed=1)
            kept.advance(ONE + 1, torch.tensor([text[:done]], dtype=torch.long))
            kept.copy(ONE + 1, ONE)
        elif event < 5:
            next_logits(kept, torch.as_tensor(rng.choice(words(wm), (1, 3))))
        piece = text[done : done + rng.choice([1, 1, 2, 17])]
        kept.advance(ONE, torch.tensor([piece + [PADDING] * rng.integers(2)]))
        done += len(piece)

    rebuilt = started(wm, thinking=thinking)
    rebuilt.advance(ONE, torch.tensor([text]))
    assert all(torch.equal(ours[0], theirs[0]) for ours, theirs in zip(kept.tensors, rebuilt.tensors, strict=True))
    assert torch.equal(next_logits(kept), next_logits(rebuilt))


@pytest.mark.parametrize("layout", KEYS, ids=str)
@pytest.mark.parametrize("temperature", [0, 0.7])
def test_a_position_after_drafts_is_marked_as_if_they_were_committed(layout, temperature):
    wm = key(**layout)
    text = torch.as_tensor(words(wm)[None, :40])
    drafting, committed = started(wm, temperature, pace=2), started(wm, temperature, pace=2)
    drafting.advance(ONE, text[:, :37])
    committed.advance(ONE, text)
    marked = next_logits(committed)
    assert torch.equal(next_logits(drafting, torch.nn.functional.pad(text[:, 37:], (0, 2), value=PADDING)), marked)
    assert not (temperature and wm.key.format.graded) or not torch.equal(marked, logits_for(3)[None])


@pytest.mark.parametrize("layout", KEYS, ids=str)
def test_a_cleared_slot_is_left_alone(layout):
    marker = started(key(**layout), pace=2)
    marker.advance(ONE, torch.as_tensor(words(key())[None, :40]))
    marker.clear(0)
    assert torch.equal(next_logits(marker), logits_for(3)[None])


@pytest.mark.parametrize("layout", KEYS, ids=str)
def test_the_markers_evidence_is_the_detectors(layout):
    wm = key(**layout)
    (text,), _ = write(wm, rows=1, length=150, temperature=0.7, salt=3, identity=7)
    marker = started(wm, salt=3)
    marker.advance(ONE, torch.tensor([text]))
    assert float(marker.evidence_of(ONE)) == pytest.approx(evidence(wm, text, 7), rel=0.1)


def test_thinking_is_not_paid_for_and_does_not_count():
    wm = key(key_format=3)
    marker, encode = started(wm, 0, thinking=("<think>", "</think>"), pace=2), wm.fingerprint.vocabulary.encode
    marker.advance(ONE, torch.tensor([encode("<think>") + words(wm)[:60].tolist()]))
    assert torch.equal(next_logits(marker), logits_for(3)[None])
    marker.advance(ONE, torch.tensor([encode("</think>") + words(wm)[100:110].tolist()]))
    assert int(marker.length) < 16


class Operations(TorchDispatchMode, list):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.append((str(function), getattr(result, "shape", None), getattr(result, "dtype", None)))
        return result


def test_a_step_is_the_same_work_at_any_length_and_in_types_that_every_device_has():
    def step(history):
        marker = started(key(key_format=3))
        marker.advance(ONE, torch.as_tensor(np.resize(words(key()), (1, history))))
        logits, token = logits_for(3)[None], torch.tensor([[713]])
        with Operations() as seen:
            marker.advance(ONE, token)
            marker.mark_next(logits, ONE)
        return list(seen)

    assert step(20) == step(2000)
    assert not [name for name, _, dtype in step(20) if dtype == torch.float64 or "scatter_add" in name]


@pytest.mark.parametrize("key_format", [2, 3])
def test_a_step_needs_no_host(key_format):
    """Tensors on the meta device have no data, so any copy or branch on a value would raise."""
    marker = started(key(key_format=key_format), slots=4, device="meta")
    with torch.device("meta"):
        slots, block, places = torch.arange(4), torch.full((4, 8), UNDECIDED), torch.arange(32)
        marker.advance(slots, block)
        marker.mark_next(torch.empty(4, WIDTH), slots, block[:, :3])
        assert marker.mark_block(torch.empty(32, WIDTH), slots, block, places, threshold=0.9).shape == (32,)


def test_a_step_compiles_to_one_graph():
    def step(marker, logits, tokens):
        marker.advance(ONE, tokens)
        marker.mark_next(logits, ONE)
        return logits

    results = []
    for run in (step, torch.compile(step, fullgraph=True, backend="eager")):
        marker = started(key(key_format=3))
        marker.advance(ONE, torch.as_tensor(words(key())[None, :40]))
        results.append(run(marker, logits_for(3)[None], torch.tensor([[713]])))
    assert torch.equal(*results)
