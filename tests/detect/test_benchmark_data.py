"""The benchmarks fetch their public data once, or say how to supply it. The hub is a stand-in here."""

import huggingface_hub
import pyarrow
import pytest
from pyarrow import parquet

from benchmarks import data


def test_the_data_is_fetched_once(tmp_path, monkeypatch):
    parquet.write_table(pyarrow.table({"article": ["One.", "", "Two."], "text": ["a\n", "", "b\n"]}), tmp_path / "hub")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *_, **__: tmp_path / "hub")
    for _ in range(2):
        assert (data.news(), data.wikitext()) == (["One.", "", "Two."], "a\n \nb\n")
        (tmp_path / "hub").unlink(missing_ok=True)


def test_without_the_hub_the_error_says_how_to_supply_it(tmp_path, monkeypatch):
    def offline(*_, **__):
        raise OSError("offline")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", offline)
    with pytest.raises(SystemExit, match=r"cnn_dailymail: offline.*--news"):
        data.news()
