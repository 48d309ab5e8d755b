"""How many small tasks that a chat model gets right unmarked it still gets right marked, greedily."""

import argparse
import random
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import written
from dlm_wm.cli.terminal import say, say_table
from dlm_wm.compare.statistics import share
from dlm_wm.compare.tasks import LENGTH, Task, tasks
from tests.synthetic import CHAT, key

ARMS = {"defaults": {}, "protect=False": {"protect": False}}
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=240)
    parser.add_argument("--seed", type=int, default=0, help="of the tasks and the key. The rules were chosen on 1.")
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=list(ARMS))
    parser.add_argument("--out", type=Path, default=Path("runs/harm"))
    options = parser.parse_args()
    wm, tuning = key(options.seed, CHAT), {task.prompt for task in tasks(100, 1)} if options.seed != 1 else set()
    coding = functions(options.count // 5, options.seed)
    every = [task for task in tasks(options.count - len(coding), options.seed) if task.prompt not in tuning] + coding
    every.sort(key=lambda task: task.kind)  # answers of a kind end at about the same time

    def answers(name: str, some: list[Task], **marking: object) -> list[dict]:
        prompts = [task.prompt for task in some]
        return written(wm, prompts, options.out / f"{name}.jsonl", 32, length=LENGTH, **marking)

    plain = {task: row["text"] for task, row in zip(every, answers("unmarked", every, strength=0), strict=True)}
    solved = [task for task in every if task.is_right(plain[task])]
    say(f"Unmarked, {len(solved)} of {len(every)} are right.")
    table = {kind: {"task": kind} for kind in [*dict.fromkeys(task.kind for task in solved), "all"]}
    for arm in options.arms:
        texts = [row["text"] for row in answers(arm, solved, **ARMS[arm])]
        right = [task.is_right(text) for task, text in zip(solved, texts, strict=True)]
        for kind, row in table.items():
            own = [flag for task, flag in zip(solved, right, strict=True) if kind in (task.kind, "all")]
            row[arm] = f"{sum(own)} of {len(own)}"
        changed = sum(plain[task] != text for task, text in zip(solved, texts, strict=True))
        say(f"{arm}: {share(right).show('.1%')} still right; the wording of {changed} changed.")
    say_table("Right answers that stay right", list(table.values()))


if __name__ == "__main__":
    main()
