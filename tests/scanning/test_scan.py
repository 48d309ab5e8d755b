import json
import subprocess
import sys
import time
from concurrent.futures import Future
from contextlib import nullcontext

import pytest
from distributed import LocalCluster

from dlm_wm import WatermarkError
from dlm_wm.files.documents import Document
from dlm_wm.scanning import workers
from tests.synthetic import human_words, marked_text

ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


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
    arguments = ["scan", "--key", key_file, "--out", out, "--workers", "1", corpus(250)]
    with subprocess.Popen([sys.executable, "-m", "dlm_wm", *arguments], stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (out.exists() and out.stat().st_size):
            time.sleep(0.01)
        process.kill()
    out.write_bytes(out.read_bytes()[:-20])  # as if cut in the middle of a write
    done = out.read_bytes().count(b"\n")
    assert 0 < done < 249

    run = cli(*arguments, "--json")
    assert identities(out) == expected(250)
    summary = {"documents": 250, "watermarked": 25, "named": 25, "errors": 0, "resumed": done}
    summary |= {"reread": 0, "too_short": 0, "partly_unread": 0}
    assert (run.code, run.rows) == (0, [summary | {"expected_false_alarms": pytest.approx(2.5e-4)}])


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
    with LocalCluster(n_workers=2, threads_per_worker=1, **ON_LOOPBACK) as cluster:
        address = cluster.scheduler_address
        run = cli("scan", "--key", key_file, "--out", tmp_path / "rows.jsonl", "--scheduler", address, corpus(100))
    assert run.code == 0
    assert identities(tmp_path / "rows.jsonl") == expected(100)


def test_a_cluster_with_no_workers_does_not_hang_the_scan(cli, key_file, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "NO_WORKERS_SECONDS", 0.2)
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **ON_LOOPBACK) as cluster:
        address = cluster.scheduler_address
        run = cli("scan", "--key", key_file, "--out", tmp_path / "rows.jsonl", "--scheduler", address, corpus(1))
        assert (run.code, "has no workers" in run.err) == (2, True)

        cluster.scale(1)
        cluster.wait_for_workers(1)
        with workers.dask_workers(workers.DetectorSpec([], {}), address) as (submit, _):
            cluster.scale(0)
            while cluster.scheduler.workers:
                time.sleep(0.01)
            with pytest.raises(WatermarkError, match="has no workers"):
                submit([Document("a", "Words")]).result()


@pytest.fixture
def scan(cli, key_file, tmp_path, monkeypatch):
    """Scans the folder `in` without starting processes."""

    def submit(spec, batch):
        (future := Future()).set_result(workers.read_batch(spec, batch))
        return future

    monkeypatch.setattr(workers, "local_workers", lambda spec, _: nullcontext((lambda batch: submit(spec, batch), 1)))
    (tmp_path / "in").mkdir()
    return lambda *options: cli("scan", "--key", key_file, "--out", tmp_path / "in/rows", tmp_path / "in", *options)


def test_a_resumed_scan_reads_changed_documents_again(scan, wm, tmp_path):
    def rescan(**files):
        for name, text in files.items():
            (tmp_path / "in" / name).write_text(text)
        (counts,) = scan("--json").rows
        rows = map(json.loads, (tmp_path / "in/rows").read_text().splitlines())
        return [row["identity"] for row in rows], counts["watermarked"], counts["resumed"], counts["reread"]

    human, marked = human_words(150), marked_text(wm, 9, 120)
    assert rescan(a=human, b=marked, c=human) == ([None, "0x9", None], 1, 0, 0)
    assert rescan(b=human, c=marked, d=marked) == ([None, None, "0x9", "0x9"], 2, 1, 2)
    assert rescan() == ([None, None, "0x9", "0x9"], 2, 4, 0)
    (tmp_path / "in/rows.checksums").rename(tmp_path / "in/rows.seals")  # its name in release 0.1.0
    assert rescan() == ([None, None, "0x9", "0x9"], 2, 4, 0)
    (tmp_path / "in/rows.checksums").unlink()
    assert rescan() == ([None, None, "0x9", "0x9"], 2, 0, 4)

    # A run that is refused changes no row, and does not pass the changed document off as read.
    before = (tmp_path / "in/rows").read_bytes()
    (tmp_path / "in/a").write_text(marked)
    (tmp_path / "in/d").unlink()
    assert "input has changed" in scan().err
    assert (tmp_path / "in/rows").read_bytes() == before
    assert rescan(d=marked) == (["0x9", None, "0x9", "0x9"], 3, 3, 1)


def test_the_summary_counts_what_was_too_short_or_unread(scan, tmp_path, monkeypatch):
    (tmp_path / "in/a.txt").write_text("Hi")
    (tmp_path / "in/b.html").write_text(f'<img src="data:,">{human_words(300)}')
    (tmp_path / "in/c.rtf").write_text("{\\rtf1 Hi}")
    with monkeypatch.context() as without_extra:
        without_extra.setitem(sys.modules, "striprtf.striprtf", None)
        assert "Too short to tell: 1. Partly unread: 1. Not read: 1." in scan().out
    (counts,) = scan("--json").rows
    assert (counts["too_short"], counts["partly_unread"], counts["errors"]) == (2, 1, 0)
