import pytest

from tests.proxy.toys import mock_server, toy_key


@pytest.fixture
def server(monkeypatch):
    monkeypatch.delenv("DLM_WM_PROXY_API_KEY", raising=False)
    with mock_server() as server:
        yield server


@pytest.fixture
def toy_file(tmp_path):
    toy_key().save(tmp_path / "key.json")
    return tmp_path / "key.json"
