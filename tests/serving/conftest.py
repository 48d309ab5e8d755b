import os

import pytest

from dlm_wm.serving import settings
from tests.serving.common import small_key


@pytest.fixture(scope="session")
def key_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("engines") / "key.json"
    small_key().save(path)
    return path


@pytest.fixture
def configure(key_path, monkeypatch):
    """Sets the DLM_WM_ variables, by their names in lower case, and returns the settings that follow."""

    def run(**given):
        for name in [name for name in os.environ if name.startswith(settings.PREFIX)]:
            monkeypatch.delenv(name)
        usual = {"key": key_path, "identity": 7, "allow": "identity,opt-out"}
        usual |= {} if "strength" in given else {"pace": 1.3}  # so that short answers are named
        for name, value in (usual | given).items():
            if value is not None:
                monkeypatch.setenv(settings.PREFIX + name.upper(), str(value))
        settings.current.cache_clear()
        return settings.current()

    yield run
    settings.current.cache_clear()
