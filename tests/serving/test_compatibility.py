from types import SimpleNamespace

import pytest

from dlm_wm import WatermarkError
from dlm_wm.serving.compatibility import after, check_version, require


def test_only_known_releases_pass():
    for version in ("0.32.0+cpu", "0.35.2rc1"):
        check_version("vLLM", version, (0, 32), (0, 35))
    for version in ("0.31.9", "0.36.0", "1.33", "dev"):
        with pytest.raises(WatermarkError, match=r"Install vLLM 0\.32 to 0\.35"):
            check_version("vLLM", version, (0, 32), (0, 35))


def test_the_operator_opts_in_to_one_newer_release(monkeypatch, caplog):
    monkeypatch.setenv("DLM_WM_UNTESTED_RELEASE", "0.36.0")
    check_version("vLLM", "0.36.0", (0, 32), (0, 35))
    assert "not been tested inside vLLM 0.36.0" in caplog.text
    with pytest.raises(WatermarkError, match=r"DLM_WM_UNTESTED_RELEASE=0\.37\.0"):
        check_version("vLLM", "0.37.0", (0, 32), (0, 35))
    monkeypatch.setenv("DLM_WM_UNTESTED_RELEASE", "0.31.0")
    with pytest.raises(WatermarkError, match="cannot mark"):
        check_version("vLLM", "0.31.0", (0, 32), (0, 35))


def test_a_hook_whose_target_has_changed_is_refused():
    class Sampler:
        seed: int
        states = SimpleNamespace(top_k=None)

        def sample(self, logits, batch):
            return logits + 1

    require(Sampler, "seed", "states.top_k")
    with pytest.raises(WatermarkError, match=r"Sampler has no states\.top_p"):
        require(Sampler, "states.top_p")
    with pytest.raises(WatermarkError, match="Sampler has no draw"):
        after(Sampler, "draw", print)
    with pytest.raises(WatermarkError, match=r"has sample\(logits, batch\) in the place of sample\(batch\)"):
        after(Sampler, "sample", print, "batch")
    seen = []
    after(Sampler, "sample", lambda result, _, logits, batch: seen.append((result, logits)), "logits")
    assert (Sampler().sample(1, batch=None), seen) == (2, [(2, 1)])
