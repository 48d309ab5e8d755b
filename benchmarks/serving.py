"""vLLM's tokens a second with and without the mark. Run it with `scripts/test-engines benchmark`.

Two servers run the same model, and only one has dlm-wm configured. They take turns at the same requests.
"""

import argparse
import json
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import psutil

from dlm_wm import Watermark
from dlm_wm.scheme.key import throwaway_secret
from tests.integrations.engines.server import SMOLLM2, essay, serving


def batch(server: Any, marked: bool, requests: int, tokens: int) -> dict[str, float]:
    def ask(index: int) -> int:
        extra = {"ignore_eos": True} | ({"vllm_xargs": {"dlm_wm_identity": 1000 + index}} if marked else {})
        answer = server.client.chat.completions.create(
            model="model", messages=essay(index), temperature=0, max_tokens=tokens, extra_body=extra
        )
        return answer.usage.completion_tokens

    def processor_seconds() -> float:
        parent = psutil.Process(server.process.pid)
        return sum(sum(each.cpu_times()[:2]) for each in (parent, *parent.children(recursive=True)))

    start, used = time.perf_counter(), processor_seconds()
    with ThreadPoolExecutor(requests) as pool:
        written = sum(pool.map(ask, range(requests)))
    return {"tokens": written, "seconds": time.perf_counter() - start, "processor_seconds": processor_seconds() - used}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=SMOLLM2)
    parser.add_argument("--requests", type=int, default=16, help="at a time, each with its own identity")
    parser.add_argument("--tokens", type=int, default=200, help="in each answer")
    parser.add_argument("--rounds", type=int, default=4, help="for each server")
    options = parser.parse_args()

    rows: dict[bool, list[dict[str, float]]] = {False: [], True: []}
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        Watermark.create(options.model, secret=throwaway_secret(0)).save(folder / "key.json")
        settings = {False: {}, True: {"KEY": folder / "key.json", "IDENTITY": 1, "ALLOW": "identity"}}
        servers = {
            marked: stack.enter_context(serving(options.model, folder / f"{marked}.log", settings[marked]))
            for marked in rows
        }
        for marked, server in servers.items():
            batch(server, marked, options.requests, 12)  # warms up, and caches the prompts
        for turn in range(options.rounds):
            for marked in sorted(rows, reverse=bool(turn % 2)):  # so that a drift falls on both alike
                rows[marked].append(batch(servers[marked], marked, options.requests, options.tokens))
                print(json.dumps({"marked": marked} | rows[marked][-1]), flush=True)

    for clock, unit in (("seconds", "second"), ("processor_seconds", "processor-second")):
        plain, marked = (sum(row["tokens"] for row in arm) / sum(row[clock] for row in arm) for arm in rows.values())
        print(f"Tokens a {unit}: {plain:.1f} without the mark, {marked:.1f} with it, {marked / plain:.3f} times.")


if __name__ == "__main__":
    main()
