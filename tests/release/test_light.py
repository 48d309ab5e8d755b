"""The install for detecting alone, which `scripts/test-compat light` makes. Commands run outside the checkout."""

import json
import os
import socket
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import pytest
import requests

ROOT = Path(__file__).parents[2]
INSTALLS = Path(os.environ.get("DLM_WM_INSTALLS", "")).absolute()
COMMAND = INSTALLS / "light/bin/dlm-wm"
RELEASE = json.loads((ROOT / "tests/data/release-v2.json").read_text())

pytestmark = pytest.mark.skipif("DLM_WM_INSTALLS" not in os.environ, reason="scripts/test-compat light installs it")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    Path("key.json").write_text(json.dumps(RELEASE["key"]))
    Path("text.txt").write_text(RELEASE["text"], encoding="utf-8")


def run(words):
    return subprocess.run([COMMAND, *words.split()], capture_output=True, text=True, check=False)


def test_it_is_small_and_has_no_torch():
    files = [path for path in (INSTALLS / "light").rglob("*") if path.is_file() and not path.is_symlink()]
    assert sum(path.stat().st_size for path in files) < 500e6
    assert not list(INSTALLS.glob("light/lib/*/site-packages/torch*"))


def test_it_detects_and_scans():
    assert run(f"keygen --model {RELEASE['key']['model']} -o new.json").returncode == 0
    assert "identity 0xc0ffee" in run("detect --key key.json --key new.json text.txt --html page.html").stdout
    assert json.loads(run("scan --key key.json text.txt --out rows.jsonl --json").stdout)["named"] == 1


def test_it_serves():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with subprocess.Popen([COMMAND, "serve", "--key", "key.json", "--port", str(port), "--workers", "2"]) as server:
        try:
            assert answer_of(server, port)["watermarked"]
        finally:
            server.terminate()


def answer_of(server, port):
    client = requests.Session()
    client.trust_env = False  # no proxy stands before a local server
    for _ in range(600):
        assert server.poll() is None
        try:
            return client.post(f"http://127.0.0.1:{port}/v1/detect", json={"text": RELEASE["text"]}, timeout=300).json()
        except requests.ConnectionError:
            time.sleep(0.5)
    raise TimeoutError("The service did not start.")


@pytest.mark.parametrize(
    "words",
    [
        "demo",
        "compare",
        "paper",
        "plan --error-rate 0.5",
        "check --key key.json",
        "generate --key key.json --identity 1 Hello",
        "detect --key key.json --proxy openai-community/gpt2 text.txt",
    ],
)
def test_another_command_says_what_to_install(words):
    refused = run(words)
    assert refused.returncode == 2
    assert refused.stderr.endswith("pip install .\n"), refused.stderr


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_a_git_url_and_the_full_project_give_the_same_package(tmp_path):
    def files(folder):
        (wheel,) = folder.glob("*.whl")
        return {name for name in zipfile.ZipFile(wheel).namelist() if name.startswith("dlm_wm/")} - {"dlm_wm/LICENSE"}

    url = f"git+{ROOT.as_uri()}#subdirectory=detect-only"
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", url], check=True)
    built = files(INSTALLS / "light-dist")
    assert built == files(INSTALLS / "wheel")
    # Git has only what is committed, so a file that is new in the checkout may be missing there.
    assert {"dlm_wm/py.typed", "dlm_wm/models/llada.toml", "dlm_wm/templates/service.html"} <= files(tmp_path) & built
