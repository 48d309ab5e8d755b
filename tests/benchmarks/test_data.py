import huggingface_hub
import pytest

from benchmarks import data

pyarrow = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(data, "FOLDER", tmp_path / "data")


def test_data_is_fetched_once(tmp_path, monkeypatch):
    columns = {"article": [f"Zoë\u2028{n}" for n in range(300)], "text": ["", " a \n", " b \n"] * 100}
    parquet.write_table(pyarrow.table(columns), tmp_path / "hub.parquet")
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *_, **__: tmp_path / "hub.parquet")
    for _ in range(2):
        assert data.news() == columns["article"][:200]
        assert data.wikitext() == " \n a \n b \n" * 100
        (tmp_path / "hub.parquet").unlink(missing_ok=True)


def test_a_failed_fetch_says_how_to_get_the_data(tmp_path, monkeypatch):
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *_, **__: tmp_path / "absent.parquet")
    with pytest.raises(SystemExit, match=r"cnn_dailymail.*--news"):
        data.news()
