"""Formats 1 and 2: time and memory of each search, on 128 pairs of which a quarter are wrong."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.common import seconds
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.detect.colored.recovery import recover

WIDTHS = {"plain": (16,), "exhaustive": (16, 32), "mitm": (32, 40)}
# The paper's two colors cannot carry these widths through that many errors.
CASES = [(algorithm, width, 32, 0.25) for algorithm, widths in WIDTHS.items() for width in widths]
CASES += [("mitm", 32, 2, 0.1)]
TRIALS = 3


def measure(algorithm: str, width: int, colors: int, error_rate: float) -> dict[str, object]:
    from tests.detect.observations import observations

    for small in (24, 16):  # between them, these call all the compiled code
        recover(observations(small, 128, 32, 0.25)[0], "exhaustive")
    times, right = [], 0
    for seed in range(TRIALS):
        seen, value = observations(width, 128, colors, error_rate, seed)
        started = time.process_time()
        right += recover(seen, algorithm).values[0] == value
        times.append(time.process_time() - started)
    case = {"algorithm": algorithm, "bits": width, "colors": colors, "wrong": error_rate}
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return case | {"found": f"{right}/{TRIALS}", "slowest, core-seconds": f"{max(times):.3g}", "peak MB": memory}


def fragments() -> None:
    from tests.synthetic import key, marked_ids

    for bits in (32, 64, 128, 256):
        wm = key(bits=bits, colors=8, key_format=2)
        ids = marked_ids(wm, 1, 8 * bits, rate=0.75)
        found, (took,) = wm.detect(ids).identity == 1, seconds(partial(wm.detect, ids))
        say(f"{bits} bits under a format 2 key with 8 colors, {len(ids)} tokens: {took * 1e3:.1f} ms, found: {found}")


if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        say_table("One polynomial", list(fresh.map(measure, *zip(*CASES, strict=True))))
    fragments()
