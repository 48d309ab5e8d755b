"""vLLM's tokens a second with and without the mark. Run it with `scripts/test-engines benchmark`.

Two servers run the same model, and only one has dlm-wm configured. They work on the same requests in turns of half a
second, each paused while the other runs, so that whatever else loads the machine falls on both alike.
With --drafts both speculate, and the share of drafts that each accepts is given too.
"""

import argparse
import json
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from dlm_wm import Watermark
from dlm_wm.compare.inputs import reference_paragraphs
from dlm_wm.loading.tokenizers import load_vocabulary
from dlm_wm.scheme.key import throwaway_secret
from tests.serving.vllm.server import SMOLLM2, essay, metrics_of, serving

TURN = 0.5  # seconds


@dataclass(frozen=True)
class Load:
    """What each request of a round asks for."""

    model: str
    context: int
    tokens: int
    temperature: float

    @cached_property
    def background(self) -> list[dict[str, str]]:
        """A system message of `context` tokens. The engine caches it for all requests; the mark reads it for each."""
        vocabulary = load_vocabulary(self.model)
        prose = np.resize(vocabulary.encode("\n\n".join(reference_paragraphs())), self.context).tolist()
        return [{"role": "system", "content": vocabulary.decode(prose)}] if prose else []


class Batch:
    """One server's requests, which advance only during `turn`."""

    def __init__(self, server: Any, marked: bool, identities: range, load: Load) -> None:
        background = load.background

        def ask(identity: int) -> Any:
            extra = {"ignore_eos": True} | ({"vllm_xargs": {"dlm_wm_identity": identity}} if marked else {})
            sampling = {"temperature": load.temperature, "seed": identity, "max_tokens": load.tokens}
            messages = background + essay(identity)
            return server.client.chat.completions.create(model="model", messages=messages, extra_body=extra, **sampling)

        parent = psutil.Process(server.process.pid)
        self._processes = [parent, *parent.children(recursive=True)]
        self.pause()
        self._seconds, self._used, pool = 0.0, self._processor_seconds(), ThreadPoolExecutor(len(identities))
        self._answers = {identity: pool.submit(ask, identity) for identity in identities}
        pool.shutdown(wait=False)

    @property
    def done(self) -> bool:
        return all(answer.done() for answer in self._answers.values())

    def turn(self) -> None:
        start = time.perf_counter()
        self.resume()
        wait(self._answers.values(), TURN)
        self.pause()
        self._seconds += time.perf_counter() - start

    def pause(self) -> None:
        for process in self._processes:
            process.suspend()

    def resume(self) -> None:
        for process in self._processes:
            process.resume()

    def row(self, wm: Watermark) -> dict[str, float]:
        answers = {own: answer.result() for own, answer in self._answers.items()}
        found = {own: set(wm.detect(answer.choices[0].message.content).identities) for own, answer in answers.items()}
        return {
            "tokens": sum(answer.usage.completion_tokens for answer in answers.values()),
            "seconds": self._seconds,
            "processor_seconds": self._processor_seconds() - self._used,
            "own_identity": sum(own in each for own, each in found.items()),
            "other_identity": sum(bool(each - {own}) for own, each in found.items()),
        }

    def _processor_seconds(self) -> float:
        return sum(sum(each.cpu_times()[:2]) for each in self._processes)


def race(servers: dict[bool, Any], wm: Watermark, identities: range, load: Load) -> dict[bool, dict[str, float]]:
    batches = {marked: Batch(server, marked, identities, load) for marked, server in servers.items()}
    try:
        while unfinished := [batch for batch in batches.values() if not batch.done]:
            for batch in unfinished:
                batch.turn()
        return {marked: batch.row(wm) for marked, batch in batches.items()}
    finally:
        for batch in batches.values():
            batch.resume()


def measure(servers: dict[bool, Any], wm: Watermark, load: Load, requests: int, count: int) -> None:
    race(servers, wm, range(1), replace(load, tokens=8))  # warms up, and puts the shared prompt in the engine's cache
    rounds = []
    for index in range(1, count + 1):
        rounds.append(race(servers, wm, range(index * requests, (index + 1) * requests), load))
        for marked, row in rounds[-1].items():
            print(json.dumps({"context": load.context, "marked": marked} | row), flush=True)
    for clock, unit in (("seconds", "second"), ("processor_seconds", "processor-second")):
        plain, marked = (
            sum(rows[arm]["tokens"] for rows in rounds) / sum(rows[arm][clock] for rows in rounds) for arm in servers
        )
        print(f"Tokens a {unit}: {plain:.1f} without the mark, {marked:.1f} with it, {marked / plain:.3f} times.")
        print("  By round:", *(f"{rows[False][clock] / rows[True][clock]:.3f}" for rows in rounds), flush=True)


def flags_for(options: argparse.Namespace) -> list[str]:
    length = max(options.context) + max(options.tokens) + 256
    # A prompt is read in one step, since vLLM's CPU build fails on a seeded request that takes several.
    flags = ["--max-model-len", str(length), "--max-num-batched-tokens", str(max(2 * length, 4096))]
    if options.device == "cuda":  # the two servers share one GPU
        flags += ["--dtype", "auto", "--no-enforce-eager", "--gpu-memory-utilization", "0.4"]
    if options.drafts:
        drafter = {"method": "ngram", "num_speculative_tokens": options.drafts, "prompt_lookup_min": 2}
        flags += ["--speculative-config", json.dumps(drafter | {"prompt_lookup_max": 4})]
    return flags


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=SMOLLM2)
    parser.add_argument("--requests", type=int, default=16, help="at a time, each with its own identity")
    parser.add_argument("--context", type=int, nargs="+", default=[0], help="tokens of prose ahead of each question")
    parser.add_argument("--tokens", type=int, nargs="+", default=[200], help="in each answer: one, or one a context")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--temperature", type=float, default=0.0)
    parser.add_argument("--drafts", type=int, default=0, help="for each step, from the n-gram drafter")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="cuda needs vLLM's own build")
    options = parser.parse_args()
    if len(options.tokens) not in (1, len(options.context)):
        parser.error("Give --tokens one number, or one for each --context.")

    # The scheduler and the model then share a process, as on one GPU. Apart, one spins while it waits for the other.
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        wm = Watermark.create(options.model, secret=throwaway_secret(0))
        wm.save(folder / "key.json")
        settings = {False: {}, True: {"KEY": folder / "key.json", "IDENTITY": 1, "ALLOW": "identity"}}
        servers = {
            marked: stack.enter_context(serving(options.model, folder / f"{marked}.log", given, *flags_for(options)))
            for marked, given in settings.items()
        }
        for context, tokens in zip(options.context, cycle(options.tokens)):
            load = Load(options.model, context, tokens, options.temperature)
            measure(servers, wm, load, options.requests, options.rounds)
        counts = {marked: metrics_of(server) for marked, server in servers.items()}

    print("The marked server's /metrics, with a short answer from each warm-up:")
    print(*(f"  {name} {value:g}" for name, value in counts[True].items() if "dlm_wm_answers" in name), sep="\n")
    for marked, each in counts.items() if options.drafts else ():
        accepted, drafted = (each[f"vllm:spec_decode_num_{kind}_tokens_total"] for kind in ("accepted", "draft"))
        share = accepted / max(drafted, 1)
        print(f"Drafts accepted {'with' if marked else 'without'} the mark: {share:.1%} of {drafted:g}.")


if __name__ == "__main__":
    main()
