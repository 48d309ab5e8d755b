import json
import subprocess
import sys
import time

import pytest
from distributed import LocalCluster

from tests.synthetic import human_words, marked_text


@pytest.fixture
def corpus(tmp_path, wm):
    def write(count):
        texts = (marked_text(wm, n, 120, 0.5, n) if n % 10 == 0 else human_words(80, n) for n in range(count))
        (tmp_path / "corpus.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in texts))
        return tmp_path / "corpus.jsonl"

    return write


def identities(path):
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    assert [row["source"].rpartition(":")[2] for row in rows] == [str(n + 1) for n in range(len(rows))]
    return [row["identity"] for row in rows]


def expected(count):
    return [hex(n) if n % 10 == 0 else None for n in range(count)]


def test_a_killed_scan_resumes_with_no_row_lost_or_doubled(cli, key_file, corpus, tmp_path):
    out = tmp_path / "rows.jsonl"
    arguments = ["scan", "--key", key_file, "--out", out, "--workers", "1", corpus(600)]
    with subprocess.Popen([sys.executable, "-m", "dlm_wm", *arguments], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (out.exists() and out.stat().st_size):
            time.sleep(0.01)
        process.kill()
    out.write_bytes(out.read_bytes()[:-20])  # as if cut in the middle of a write
    done = out.read_bytes().count(b"\n")
    assert 0 < done < 599

    run = cli(*arguments, "--json")
    assert identities(out) == expected(600)
    summary = {"documents": 600, "watermarked": 60, "named": 60, "errors": 0, "resumed": done}
    assert (run.code, run.rows) == (0, [summary | {"expected_false_alarms": pytest.approx(6e-4)}])


def test_a_scan_does_not_resume_as_another(cli, key_file, corpus, tmp_path):
    path, out = corpus(3), tmp_path / "rows.jsonl"
    scan = ["scan", "--key", key_file, "--workers", 1, "--out"]
    assert "false alarms" in cli(*scan, out, path).out
    before = out.read_bytes(), path.read_bytes()
    assert "other settings (fpr)" in cli(*scan, out, "--fpr", 0.01, path).err
    assert "input has changed" in cli(*scan, out, key_file).err
    assert "no run of ours" in cli(*scan, path, path).err
    assert (out.read_bytes(), path.read_bytes()) == before


def test_the_same_job_on_a_dask_cluster(cli, key_file, corpus, tmp_path):
    on_loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **on_loopback) as cluster:
        address = cluster.scheduler_address
        run = cli("scan", "--key", key_file, "--out", tmp_path / "rows.jsonl", "--scheduler", address, corpus(100))
    assert run.code == 0
    assert identities(tmp_path / "rows.jsonl") == expected(100)
