import gc
import json
from types import SimpleNamespace

import pytest
from hypothesis import settings

from dlm_wm.cli import main
from tests.synthetic import key

settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_configure():
    gc.set_threshold(100_000)  # each full collection walks all of torch and transformers


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not item.config.getoption("--slow"):
        pytest.skip("runs under --slow")


@pytest.fixture(scope="session")
def wm():
    return key()


@pytest.fixture
def key_file(tmp_path, wm):
    wm.save(tmp_path / "key.json")
    return tmp_path / "key.json"


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process. No run may end in a traceback."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert "Traceback" not in err, err
        rows = [json.loads(line) for line in out.splitlines()] if "--json" in arguments else None
        return SimpleNamespace(code=stopped.value.code, out=out, err=err, rows=rows)

    return run
