import logging

import pytest
import torch
from prometheus_client import CollectorRegistry
from prometheus_client.multiprocess import MultiProcessCollector

from dlm_wm.serving.batch import BatchMarker, Capacity
from dlm_wm.serving.reports import Reporter
from dlm_wm.serving.sglang.algorithms import marked
from tests.serving.common import EXTRAS, WIDTH, prompt_of, small_key
from tests.serving.sglang.worker import Gemma4Renoise, build, drive


@pytest.fixture
def registry(tmp_path, monkeypatch):
    """What the process that answers /metrics sees."""
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path))
    registry = CollectorRegistry()
    MultiProcessCollector(registry)
    return registry


def test_every_answer_is_counted_and_long_weak_ones_are_logged(configure, registry, caplog):
    ours, wm = configure(report=120), small_key()
    strong, plain = drive(build(marked(Gemma4Renoise, ours)), EXTRAS[:2])
    # The shortest opening that shows the mark to someone who suspects its identity, with a little to spare.
    cut = 5 + next(cut for cut in range(10, 120, 5) if wm.detect(strong[:cut], identity=0xC0FFEE))
    weak = (strong[:cut] + strong[:2] * 60)[:120]
    assert (wm.verify(strong, 0xC0FFEE), wm.verify(weak, 0xC0FFEE)) == (True, False)

    reporter = Reporter(ours, logging.getLogger("test"))
    batch = BatchMarker(ours, Capacity(2, 1, WIDTH, torch.device("cpu")), reporter, causal=False)
    assert registry.get_sample_value("dlm_wm_answers_total", {"outcome": "too_weak"}) == 0
    for name, extra, output in (
        ("strong", EXTRAS[0], strong),
        ("weak", EXTRAS[0], weak),
        ("none\n", None, plain),
        ("short", None, plain[:119]),
        ("opted out", EXTRAS[1], plain),
        ("cancelled while preempted", None, plain),
    ):
        request = batch.admit(name, extra, prompt_of(0))
        batch.place(request, output)
        if "preempted" in name:
            batch.release(request)
        batch.finish([request])
    reporter.join()

    first, second = caplog.messages
    assert "'weak' (120 tokens) may be traced only if" in first
    assert "'none\\n' (120 tokens) carries no readable mark" in second
    assert "2 of 3 checked" in second
    samples = [sample for metric in registry.collect() for sample in metric.samples]
    counts = {each.labels["outcome"]: each.value for each in samples if each.name == "dlm_wm_answers_total"}
    assert counts == {"marked": 1, "too_weak": 2, "too_short": 1, "opted_out": 1, "unchecked": 1}
    buckets = {each.labels["le"]: each.value for each in samples if each.name == "dlm_wm_evidence_bits_bucket"}
    assert (buckets["10.0"], buckets["75.0"], buckets["+Inf"]) == (2, 3, 4)
    assert {name for each in samples for name in each.labels} == {"outcome", "le"}
