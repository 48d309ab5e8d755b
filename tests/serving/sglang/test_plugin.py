"""In CI these drive our stand-ins, and under scripts/test-engines the classes of an installed SGLang."""

import itertools
import json
import logging
import sys
from types import SimpleNamespace

import pytest
import torch

from dlm_wm import WatermarkError
from dlm_wm.serving import settings
from dlm_wm.serving.reports import Reporter
from dlm_wm.serving.sglang import plugin as sglang_plugin
from dlm_wm.serving.sglang.algorithms import MIXINS, marked
from tests.serving.common import (
    EXTRAS,
    FLOOR,
    LENGTH,
    OFF,
    check_floor,
    check_identities,
    logits_at,
    prompt_of,
    small_key,
)
from tests.serving.sglang import worker as sglang_worker
from tests.serving.sglang.worker import BLOCK, REAL, Req, build, drive
from tests.synthetic import GPT2, ROBERTA

needs_sglang = pytest.mark.skipif(not REAL, reason="needs SGLang")
CASES = [("JointThreshold", {}), ("Gemma4Renoise", {}), ("NemotronFastDiffuser", {})]
if REAL:
    CASES = [(name, {"fdfo": fdfo}) for name in MIXINS for fdfo in (True, False) if fdfo or "Nemotron" not in name]
    CASES += [("JointThreshold", {"fdfo": fdfo, "vectorized_decoding": True}) for fdfo in (True, False)]
each_algorithm = pytest.mark.parametrize(("name", "options"), CASES, ids=str)


@pytest.fixture(scope="module")
def registry(key_path):
    if not REAL:
        return vars(sglang_worker)
    from sglang.srt.dllm.algorithm import algo_name_to_cls
    from sglang.srt.plugins import load_plugins

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DLM_WM_KEY", str(key_path))
        patch.setenv("DLM_WM_IDENTITY", "7")
        settings.current.cache_clear()
        load_plugins()  # by the entry point
    return _SkippingAbsent(algo_name_to_cls)


class _SkippingAbsent(dict):
    def __missing__(self, name):
        pytest.skip(f"this SGLang has no {name}")


@each_algorithm
def test_each_request_carries_its_own_identity_and_is_counted(registry, configure, name, options):
    ours = configure()
    reporter = Reporter(ours, logging.getLogger("test"))
    check_identities(drive(build(marked(registry[name], ours), options, reporter=reporter), EXTRAS))
    reporter.join()
    assert reporter.counts == {"marked": 3, "opted_out": 1}


@each_algorithm
def test_no_token_is_below_the_floor(registry, configure, name, options):
    ours = configure(strength=50, floor=FLOOR, protect=False)
    check_floor(drive(build(marked(registry[name], ours), options), EXTRAS, 16))


@each_algorithm
def test_with_the_mark_off_it_writes_what_it_would(registry, configure, name, options):
    ours, theirs = marked(registry[name], configure()), drive(build(registry[name], options), OFF, 20)
    assert drive(build(ours, options), OFF, 20) == theirs
    assert drive(build(ours, options), EXTRAS, 20)[1] == theirs[1]


@pytest.mark.parametrize("name", dict(CASES))
def test_a_pair_across_two_blocks_counts(registry, configure, name):
    ours = configure(strength=50, protect=False)
    output = drive(build(marked(registry[name], ours), {}), EXTRAS[:1])[0]
    (span,) = small_key().detect(output, identity=0xC0FFEE, spans=False).spans
    first = BLOCK if registry[name].requires_separate_context_encoding else BLOCK - len(prompt_of(0))
    assert len(set(range(first, LENGTH, BLOCK)) & set(span.holding[:, 0].tolist())) >= 3  # of 7


@needs_sglang
def test_insertions_and_deletions_keep_the_mark(registry, configure, monkeypatch):
    algorithm, calls, edits = build(marked(registry["JointThresholdInDel"], configure()), {}), itertools.count(), []
    edit = algorithm._apply_edit_operations
    monkeypatch.setattr(algorithm, "_apply_edit_operations", lambda *given: edits.append(given) or edit(*given))

    def logits(jobs, positions):
        result, call = logits_at(jobs, positions), next(calls)
        if call % 21 == 10:
            result[BLOCK - 4 :: BLOCK, call % 2] = 40  # the token that deletes, or the one that inserts
        return result

    outputs = drive(algorithm, EXTRAS, logits=logits)
    assert len(edits) > 10
    assert small_key().detect(outputs[0]).identities == [0xC0FFEE]


def test_a_bad_request_is_refused(registry, configure):
    algorithm = marked(registry["JointThreshold"], configure(allow="identity"))
    assert algorithm.validate_request(Req(0, EXTRAS[0])) is None
    assert "turn the mark off" in algorithm.validate_request(Req(0, OFF[0]))
    assert "dlm_wm_identity" in algorithm.validate_request(Req(0, {"dlm_wm_identity": -1}))
    req = Req(0, None)
    req.return_logprob = True
    assert "no log-probabilities" in algorithm.validate_request(req)


def test_a_step_for_unknown_requests_is_an_error(registry, configure):
    algorithm = build(marked(registry["JointThreshold"], configure()), {})
    with pytest.raises(WatermarkError, match="which requests"):
        algorithm.step(SimpleNamespace(batch_size=1), torch.zeros(BLOCK, 8), [None])


def test_a_plugin_that_cannot_load_stops_the_server(configure, monkeypatch):
    configure()
    monkeypatch.setitem(sys.modules, "sglang", SimpleNamespace(__version__="1.1.0"))
    with pytest.raises(SystemExit, match=r"not been tested inside SGLang 1\.1\.0.*DLM_WM_UNTESTED_RELEASE=1\.1\.0"):
        sglang_plugin.register()


@needs_sglang
def test_every_algorithm_has_a_marked_one(registry):
    assert set(registry) == {prefix + name for name in MIXINS.keys() & registry for prefix in ("", "Marked")}


def server_arguments(folder, architecture, algorithm, tokenizer=ROBERTA):
    from sglang.srt.server_args import ServerArgs

    fields = {"architectures": [architecture], "model_type": "llama", "delete_token_id": 0, "split_token_id": 1}
    fields |= {"mask_token_id": 3, "block_size": 32} if "Nemotron" in architecture else {}
    (folder / "config.json").write_text(json.dumps(fields))
    return ServerArgs(model_path=str(folder), tokenizer_path=tokenizer, dllm_algorithm=algorithm, device="cpu")


@needs_sglang
@pytest.mark.parametrize("name", MIXINS)
def test_sglang_builds_an_algorithm_from_our_name(registry, tmp_path, name):
    from sglang.srt.dllm.algorithm.base import DllmAlgorithm

    models = {"Gemma4Renoise": "DiffusionGemmaForBlockDiffusion", "NemotronFastDiffuser": "NemotronLabsDiffusionModel"}
    model, expected = models.get(name, "LLaDA2MoeModelLM"), registry[f"Marked{name}"]
    algorithm = DllmAlgorithm.from_server_args(server_arguments(tmp_path, model, f"Marked{name}"))
    assert type(algorithm) is expected

    from sglang.srt.managers.tp_worker import TpModelWorker

    assert TpModelWorker._init_dllm_algorithm.__wrapped__  # after which the marker is allocated


@needs_sglang
def test_sglang_does_not_start_unmarked(registry, configure, tmp_path, key_file):
    configure(key=key_file)
    server_arguments(tmp_path, "LLaDA2MoeModelLM", "MarkedLowConfidence").resolve_once()
    for algorithm, tokenizer, cause in (
        (None, ROBERTA, "only diffusion models"),
        ("LowConfidence", ROBERTA, "MarkedLowConfidence"),
        ("MarkedLowConfidence", GPT2, "tokenizer does not match"),
    ):
        with pytest.raises(WatermarkError, match=cause):
            server_arguments(tmp_path, "LLaDA2MoeModelLM", algorithm, tokenizer).resolve_once()
