"""A real `vllm serve` on loopback, for the tests and the benchmark that scripts/test-engines runs."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

from huggingface_hub import hf_hub_download

SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
_FILES = "config.json", "generation_config.json", "tokenizer.json", "tokenizer_config.json", "model.safetensors"
_START = 600  # seconds
ENVIRONMENT = {
    "VLLM_NO_USAGE_STATS": "1",
    "VLLM_HOST_IP": "127.0.0.1",  # or vLLM probes an outside address to learn its own
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "VLLM_CPU_OMP_THREADS_BIND": "nobind",
}
TOPICS = (
    "the history of coffee", "why people keep gardens", "life in a medieval town", "how friendships change with age",
    "the appeal of long walks", "what makes a good teacher", "the oceans and the climate", "music in everyday life",
    "the rise of cities", "why we tell stories", "learning a language as an adult", "the value of public libraries",
    "how birds migrate", "cooking for a family", "the future of travel", "working from home",
)  # fmt: skip


def essay(index):
    return [{"role": "user", "content": f"Write a long essay about {TOPICS[index % len(TOPICS)]}."}]


def metrics_of(server):
    """The samples on /metrics by name. The label of one of ours follows the name, after a space."""
    from prometheus_client.parser import text_string_to_metric_families

    families = text_string_to_metric_families(server.client.get(f"{server.url}/metrics", cast_to=str))
    return {
        " ".join([each.name, *each.labels.values()]) if each.name.startswith("dlm_wm") else each.name: each.value
        for family in families
        for each in family.samples
    }


def folder_of(model):
    """vLLM lists a hub repository's files, which some mirrors of the hub do not allow."""
    if Path(model).is_dir():
        return model
    paths = [hf_hub_download(model, name) for name in _FILES]
    return str(Path(paths[0]).parent)


@contextmanager
def launched(model, log, settings, *flags):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [Path(sys.executable).with_name("vllm"), "serve", folder_of(model), "--served-model-name", "model"]
    command += ["--host", "127.0.0.1", "--port", str(port), "--dtype", "float32", "--enforce-eager"]
    command += ["--max-model-len", "1024", *flags]
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("DLM_WM_")}
    environment = inherited | ENVIRONMENT | {f"DLM_WM_{name}": str(value) for name, value in settings.items()}
    with open(log, "wb") as file:
        process = subprocess.Popen(command, env=environment, stdout=file, stderr=file, start_new_session=True)
    try:
        yield SimpleNamespace(process=process, url=f"http://127.0.0.1:{port}", log=Path(log))
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(30)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def serving(model, log, settings, *flags):
    """`settings` are the DLM_WM_ variables, without that prefix."""
    import openai

    with launched(model, log, settings, *flags) as server:
        server.client = openai.OpenAI(base_url=f"{server.url}/v1", api_key="none", timeout=3600, max_retries=0)
        deadline = time.monotonic() + _START
        while "Application startup complete" not in server.log.read_text(errors="replace"):
            if server.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"vLLM did not start:\n{server.log.read_text(errors='replace')[-5000:]}")
            time.sleep(0.5)
        try:
            yield server
        except openai.InternalServerError as error:  # the log may be in a folder that is about to be deleted
            error.add_note(f"{server.log.name} ends:\n{server.log.read_text(errors='replace')[-8000:]}")
            raise
