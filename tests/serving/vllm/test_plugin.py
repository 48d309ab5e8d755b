"""How the plugin starts, and what it refuses."""

from types import SimpleNamespace

import pytest
import torch

from dlm_wm import WatermarkError
from dlm_wm.serving.vllm import guards, hooks, plugin, stamp
from tests.serving.common import EXTRAS, OFF
from tests.serving.vllm.scheduler import REAL, attached, config, drive, params
from tests.serving.vllm.second_runner import SecondRunner


@pytest.fixture
def start(configure, monkeypatch):
    """Configures the plugin as if vLLM had registered it."""
    monkeypatch.setattr(plugin, "_installed", True)
    return configure


def test_a_bad_request_is_refused_and_cannot_stop_the_engine(start, caplog):
    start(allow=None, protect=False)
    plugin.Processor.validate_params(params({"another_plugin": 1}, logprobs=5))
    with pytest.raises(ValueError, match="name an identity"):
        plugin.Processor.validate_params(params(EXTRAS[0]))
    with pytest.raises(ValueError, match="beam search"):
        plugin.Processor.validate_params(params(watermarking=False, max_tokens=1, detokenize=False))
    # One that gets past the server's check has the default identity, and neither its own choice nor none.
    default = drive(attached(SecondRunner()), [None], 24)
    assert default != drive(SecondRunner(), [None], 24)
    for extra in EXTRAS[:2]:
        assert drive(attached(SecondRunner()), [extra], 24) == default
    assert "should have been refused" in caplog.text


@pytest.mark.parametrize("model", [{"is_diffusion": True}, {"logprobs_mode": "processed_logprobs"}], ids=str)
def test_log_probabilities_that_would_show_the_mark_are_refused(start, monkeypatch, model):
    start()
    monkeypatch.setattr(hooks, "_marked_logprobs", False)
    hooks._checks_requests(None, SimpleNamespace(validate_logits_processors_params=None), config(**model))
    for asked in ({"logprobs": 0}, {"logprob_token_ids": [5]}):
        with pytest.raises(ValueError, match=r"no log-probabilities.*dlm_wm_mark to false"):
            plugin.Processor.validate_params(params(**asked))
        plugin.Processor.validate_params(params(OFF[0], **asked))
    plugin.Processor.validate_params(params())


def test_unconfigured_it_does_nothing(monkeypatch):
    monkeypatch.setattr(plugin.settings.os, "environ", {})
    plugin.register()
    assert not plugin._installed
    plugin.Processor.validate_params(params({"dlm_wm_identity": "anything"}))
    processor, logits = plugin.Processor(config(), None), torch.ones(1, 4)
    assert (processor.add_request(0, params()), processor.is_argmax_invariant()) == (False, True)
    assert processor.apply(logits).tolist() == [[1] * 4]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"runner_type": "pooling"}, "no text"),
        ({"drafts": 2, "method": "eagle3"}, "speculative decoding by 'eagle3'"),
        ({"drafts": 2, "rejection_sample_method": "fly"}, "'fly'"),
        ({"drafts": 2, "nnodes": 2}, "several nodes"),
        ({"return_sampling_mask": True}, "sampling mask"),
        ({"watermark_config": "gumbel"}, "cannot carry both"),
    ],
)
def test_it_refuses_a_configuration_that_gets_around_the_mark(start, changes, cause):
    ours = start()
    guards.check_config(ours, config(drafts=2))
    with pytest.raises(WatermarkError, match=cause):
        guards.check_config(ours, config(**changes))


def test_it_refuses_the_rust_front_end(start, monkeypatch):
    monkeypatch.setenv("VLLM_USE_RUST_FRONTEND", "1")
    with pytest.raises(WatermarkError, match="Rust front end"):
        guards.check_config(start(), config())


def test_it_refuses_a_runner_that_it_does_not_know(start):
    start()
    for sampler in (None, type("NewSampler", (), {})()):
        with pytest.raises(WatermarkError, match="cannot mark under"):
            attached(SimpleNamespace(sampler=sampler))
    runner = SecondRunner()
    runner.sampler._sample_random = lambda logits, temperatures: None
    with pytest.raises(WatermarkError, match="cannot mark inside this release"):
        attached(runner)


def test_a_sampler_that_goes_around_the_hook_stops_the_engine(start):
    start()
    runner = attached(SecondRunner())
    del runner.sampler.apply_sampling_params
    with pytest.raises(WatermarkError, match="without passing them through"):
        drive(runner, EXTRAS[:1], 2)


def test_every_worker_must_have_the_servers_settings(start, monkeypatch):
    start()
    stamped = config()
    stamp.add_stamp(stamped)
    plugin.Processor(stamped, None)
    start(identity=8)
    with pytest.raises(WatermarkError, match="every node"):
        plugin.Processor(stamped, None)
    monkeypatch.setattr(plugin, "_installed", False)
    with pytest.raises(WatermarkError, match="VLLM_PLUGINS"):
        plugin.Processor(config(), None)
    monkeypatch.setattr(plugin.settings.os, "environ", {})
    with pytest.raises(WatermarkError, match="every node"):
        plugin.Processor(stamped, None)


@pytest.mark.parametrize(("rank", "reports"), [(0, False), (2, True), (3, False)])
def test_one_rank_reports_and_leaves_out_the_warm_up(start, monkeypatch, rank, reports):
    start()
    reporters, make, runner = [], hooks.Reporter, SecondRunner()
    monkeypatch.setattr(hooks, "Reporter", lambda *given: reporters.append(make(*given)) or reporters[0])
    worker = SimpleNamespace(rank=rank, model_runner=runner, load_model=lambda: None)
    worker.vllm_config = config(tensor_parallel_size=2, pipeline_parallel_size=2)
    worker.compile_or_warm_up_model = lambda: drive(runner, [None], 1, name="warm-up")
    hooks.prepare(worker)
    worker.load_model()
    worker.compile_or_warm_up_model()
    drive(runner, [None], 1)
    assert [each.join() or each.counts for each in reporters] == [{"too_short": 1}] * reports


@pytest.mark.skipif(not REAL, reason="needs vLLM")
def test_the_hooks_find_their_targets(configure, monkeypatch):
    from vllm.engine.arg_utils import EngineArgs
    from vllm.plugins import load_plugins_by_group
    from vllm.v1.engine.input_processor import InputProcessor
    from vllm.v1.worker.gpu.model_runner import GPUModelRunner
    from vllm.v1.worker.worker_base import WorkerWrapperBase

    configure()
    monkeypatch.setattr(plugin, "_installed", False)
    targets = (EngineArgs, "create_engine_config"), (InputProcessor, "__init__"), (WorkerWrapperBase, "init_device")
    before = [getattr(*target) for target in targets]
    for target, method in zip(targets, before, strict=True):
        monkeypatch.setattr(*target, method)
    for _ in range(2):
        load_plugins_by_group("vllm.general_plugins")["dlm_wm"]()
    assert [getattr(*target).__wrapped__ for target in targets] == before
    # The real runner, with no model: its methods have the names and parameters that the stand-in has.
    runner = GPUModelRunner.__new__(GPUModelRunner)
    vars(runner).update(vars(SecondRunner()), max_num_reqs=2)
    assert attached(runner).sample.__wrapped__.__func__ is GPUModelRunner.sample
