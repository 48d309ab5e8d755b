"""`dlm-wm serve` as a real process on loopback, shared by the tests and the benchmark."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil
import requests

TOKEN = "the-operator-s-token-0123456789"
OPERATOR = {"Authorization": f"Bearer {TOKEN}"}


def session():
    client = requests.Session()
    client.trust_env = False  # no proxy
    return client


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "It did not happen in time."
        time.sleep(0.05)
    return result


@dataclass
class Service:
    process: psutil.Popen
    folder: Path
    url: str = ""

    @property
    def log(self):
        return (self.folder / "log").read_text()

    @property
    def workers(self):
        """In the order of their start, so the first is the one reserved for short texts."""
        alive = [each for each in self.process.children() if each.status() != psutil.STATUS_ZOMBIE]
        spawned = [each for each in alive if "spawn_main" in " ".join(each.cmdline())]
        return sorted(spawned, key=lambda each: (each.create_time(), each.pid))

    def get(self, path):
        with session() as client:
            return client.get(self.url + path, timeout=120)

    def post(self, **request):
        with session() as client:
            return client.post(self.url + "/v1/detect", timeout=120, **request)

    def text(self, text, **request):
        return self.post(json={"text": text}, **request)

    def upload(self, name, content, **request):
        return self.post(files={"file": (name, content)}, **request)


@contextmanager
def running(wm, folder, *options):
    if not (folder / "key.json").exists():
        wm.save(folder / "key.json")
    command = [sys.executable, "-m", "dlm_wm", "serve", "--key", folder / "key.json", "--port", 0, *options]
    with (folder / "log").open("w") as log:
        process = psutil.Popen(
            list(map(str, command)),
            cwd=Path(__file__).parents[2],
            env=os.environ | {"DLM_WM_TOKEN": TOKEN},
            stdout=log,
            stderr=subprocess.STDOUT,
        )
    service = Service(process, folder)

    def address():
        assert process.poll() is None, service.log
        return re.search(r"Listening on (\S+)\n", service.log)

    try:
        service.url = wait_for(address)[1]
        yield service
    finally:
        if process.poll() is None:
            process.terminate()
            try:
                process.wait(60)
            except psutil.TimeoutExpired:
                process.kill()
                raise
