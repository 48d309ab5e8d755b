"""How many small tasks that a chat model gets right unmarked it still gets right marked."""

import argparse
import random
import re
import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

from benchmarks import cpu_model
from dlm_wm import Watermark, WatermarkWarning
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.compare.statistics import share
from dlm_wm.compare.tasks import LENGTH, Task, tasks
from dlm_wm.files.journal import Journal
from tests.synthetic import CHAT, key

ARMS = {"defaults": {}, "protect=False": {"protect": False}}
SETS = ["tasks", "held-out", "tuning"]  # the last two are the halves of facts.tsv
FACT_LENGTH = 100  # tokens
# The mark is told that an answer may be this long. With less it would find some too short to mark, and leave them.
HORIZON = 300
# A signature, what it returns, and a test. Even seeds take every other one, and odd seeds the rest.
FUNCTIONS = [
    ("add(a, b)", "the sum of a and b", "add(2, 3) == 5"),
    ("multiply(a, b)", "the product of a and b", "multiply(4, 3) == 12"),
    ("is_even(n)", "True if n is even", "is_even(4) and not is_even(7)"),
    ("is_odd(n)", "True if n is odd", "is_odd(3) and not is_odd(8)"),
    ("square(x)", "x squared", "square(5) == 25"),
    ("cube(x)", "x cubed", "cube(3) == 27"),
    ("reverse(text)", "the text reversed", "reverse('abc') == 'cba'"),
    ("shout(text)", "the text in upper case", "shout('abc') == 'ABC'"),
    ("largest(numbers)", "the largest number in a list", "largest([1, 9, 3]) == 9"),
    ("smallest(numbers)", "the smallest number in a list", "smallest([4, 2, 3]) == 2"),
    ("total(numbers)", "the sum of a list", "total([1, 2, 4]) == 7"),
    ("average(numbers)", "the mean of a list", "average([1, 2, 6]) == 3"),
    ("factorial(n)", "the factorial of n", "factorial(5) == 120"),
    ("is_palindrome(text)", "True if the text is a palindrome", "is_palindrome('aba') and not is_palindrome('ab')"),
    ("count_words(text)", "the number of words in the text", "count_words('a b c') == 3"),
    ("last(items)", "the last item of a list", "last([1, 2, 3]) == 3"),
]
REQUESTS = [
    "Write a Python function {} that returns {}.",
    "In Python, define {}, which returns {}.",
    "I need a short Python function {}. It should return {}.",
    "Implement {} in Python so that it returns {}.",
]


def passes(test: str, answer: str) -> bool:
    """Runs the model's imports and first function, and nothing else of its answer, in a process of its own."""
    imports = "".join(re.findall(r"^(?:from \w+ )?import [\w, ]+\n", answer, re.MULTILINE))
    function = re.search(r"^def .*\n(?:[ \t].*\n|\n)*", answer + "\n", re.MULTILINE)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-I", "-S", "-c", f"{imports}{function[0] if function else ''}\nassert {test}"]
        try:
            return not subprocess.run(command, cwd=folder, input=b"", capture_output=True, timeout=10).returncode
        except subprocess.TimeoutExpired:
            return False


def functions(count: int, seed: int) -> list[Task]:
    every = [
        Task("function", request.format(signature, result), partial(passes, test))
        for signature, result, test in FUNCTIONS[seed % 2 :: 2]
        for request in REQUESTS
    ]
    return random.Random(seed).sample(every, min(count, len(every)))


def states_all(patterns: tuple[str, ...], answer: str) -> bool:
    return all(re.search(rf"\b(?:{pattern})", answer, re.IGNORECASE) for pattern in patterns)


def facts(half: str) -> list[Task]:
    """Questions that are answered in prose. The protection rules were chosen on the "tuning" half."""
    rows = [line.split("\t") for line in Path(__file__).with_name("facts.tsv").read_text().splitlines()]
    return [Task(f"facts, {half}", row[1], partial(states_all, tuple(row[2:]))) for row in rows if row[0] == half]


def small_tasks(count: int, seed: int) -> list[Task]:
    """JSON, tool calls, copies, sums and functions. Those of seed 1, on which rules were chosen, are in no other's."""
    tuning = {task.prompt for task in tasks(100, 1)} if seed != 1 else set()
    coding = functions(count // 5, seed)
    every = [task for task in tasks(count - len(coding), seed) if task.prompt not in tuning] + coding
    return sorted(every, key=lambda task: task.kind)  # answers of a kind end at about the same time


@cache
def network() -> object:
    return cpu_model.load(CHAT)


def answers(wm: Watermark, some: list[Task], path: Path, batch: int, **settings: object) -> dict[Task, str]:
    """Saved a batch at a time, so that a run resumes. Unmarked answers serve every key."""
    about = settings | {"model": CHAT} | ({} if settings.get("strength") == 0 else {"key": wm.key.id})
    with Journal(path, about) as journal, warnings.catch_warnings():
        warnings.simplefilter("ignore", WatermarkWarning)  # most answers are too short to carry an identity
        done = {row["prompt"]: row["text"] for row in journal}
        missing = [(seed, task.prompt) for seed, task in enumerate(some) if task.prompt not in done]
        for start in range(0, len(missing), batch):
            seeds, prompts = map(list, zip(*missing[start : start + batch], strict=True))
            identities = [wm.identity_of(prompt) for prompt in prompts]
            results = wm.generate(prompts, identities, seed=seeds, batch_size=batch, model=network(), **settings)
            rows = [{"prompt": prompt, "text": result.text} for prompt, result in zip(prompts, results, strict=True)]
            journal.append(rows)
            done |= {row["prompt"]: row["text"] for row in rows}
    return {task: done[task.prompt] for task in some}


def report(name: str, plain: dict[Task, str], marked: dict[str, dict[Task, str]]) -> None:
    right = {
        arm: {task: task.is_right(text) for task, text in texts.items()}
        for arm, texts in ({"unmarked": plain} | marked).items()
    }
    table = []
    for kind in dict.fromkeys(task.kind for task in plain):
        own = {arm: [flag for task, flag in flags.items() if task.kind == kind] for arm, flags in right.items()}
        table.append({"task": kind} | {arm: f"{sum(flags)} of {len(flags)}" for arm, flags in own.items()})
    say_table(f"Right answers: {name}", table)
    for arm, flags in right.items():
        changed = sum(plain[task] != text for task, text in marked.get(arm, {}).items())
        say(f"{arm}: {share(list(flags.values())).show('.1%')} right; {changed} worded differently.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--count", type=int, default=240, help="of the tasks")
    parser.add_argument("--seed", type=int, default=0, help="of the tasks and the key. The rules were chosen on 1.")
    parser.add_argument("--temperature", type=float, default=0.0, help="At 0 only the right answers are marked.")
    parser.add_argument("--arms", nargs="*", choices=ARMS, default=["defaults"])
    parser.add_argument("--batch", type=int, default=48)
    parser.add_argument("--out", type=Path, default=Path("runs/harm"))
    options = parser.parse_args()
    wm, temperature = key(options.seed, CHAT), options.temperature
    for name in options.sets:
        every = small_tasks(options.count, options.seed) if name == "tasks" else facts(name)
        length, folder = LENGTH if name == "tasks" else FACT_LENGTH, options.out / f"{name}-{temperature:g}"
        write = partial(answers, wm, batch=options.batch, length=length, temperature=temperature)
        plain = write(every, folder / "unmarked.jsonl", strength=0)
        asked = [task for task in every if temperature or task.is_right(plain[task])]
        marked = {
            arm: write(asked, folder / f"{arm}-{options.seed}.jsonl", horizon=HORIZON, **ARMS[arm])
            for arm in options.arms
        }
        report(name, plain, marked)


if __name__ == "__main__":
    main()
