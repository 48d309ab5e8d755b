"""Every integration on a stand-in GPU, once by the devices of its inputs and once under a default device."""

import json
import subprocess
import sys
from pathlib import Path


def test_every_integration_runs_on_a_gpu_and_no_engine_waits_for_it():
    """One test, since the run takes a process of its own, which parallel workers would each start again."""
    command = [sys.executable, "-m", "tests.on_fake_gpu"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert done.returncode == 0, done.stderr
    results = json.loads(done.stdout)
    assert {name: result["error"] for name, result in results.items() if result["error"]} == {}
    assert [name for name, result in results.items() if result["operations"] < 100] == []
    assert {name: result["not_on_mps"] for name, result in results.items() if result["not_on_mps"]} == {}
    # An engine's ranks each mark for themselves, and must get the same bits.
    engines = {
        name: result["waits"] | result["unordered"]
        for name, result in results.items()
        if name.startswith(("vllm", "sglang"))
    }
    assert len(engines) >= 14
    assert {name: lines for name, lines in engines.items() if lines} == {}
    assert results["own sampler, greedy"]["waits"]  # it returns text, so the count does see a copy
