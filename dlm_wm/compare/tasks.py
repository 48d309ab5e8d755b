"""Small tasks with one right answer, to count the answers that the mark turns wrong."""

import json
import random
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from dlm_wm.errors import check_integer

LENGTH = 80  # tokens: enough for each answer

_NAMES = ["Maria", "Tom", "Aisha", "Kenji", "Olga", "Pedro", "Nina", "Samir", "Grace", "Lars", "Priya", "Hugo"]
_CITIES = ["Oslo", "Lima", "Cairo", "Denver", "Osaka", "Porto", "Perth", "Nairobi", "Quebec", "Madrid", "Dublin"]
_THINGS = ["apples", "books", "coins", "pencils", "stamps", "cookies", "marbles", "tickets"]
_SUBJECTS = ["The old ferry", "Our new teacher", "A tired cyclist", "The night train", "My younger sister", "The mayor"]
_ACTS = ["waited quietly near", "hurried straight past", "stopped briefly beside", "slowly moved away from"]
_PLACES = ["the broken bridge", "a crowded market", "the northern harbor", "an empty station", "the city library"]
_TIMES = ["before the storm began", "on a cold winter morning", "while the bells were ringing", "just after sunset"]
_TOOLS = [
    *((tool, "city", _CITIES) for tool in ("get_weather", "find_hotel", "get_time", "book_flight", "list_museums")),
    *((tool, "user", _NAMES) for tool in ("get_profile", "send_invite", "reset_password")),
    *((tool, "query", _THINGS) for tool in ("search", "find_products")),
]
MOST = 400  # tasks: there are not many more distinct tool calls than a quarter of this


class Task(NamedTuple):
    """A prompt, and how to tell whether an answer to it is right."""

    kind: str
    prompt: str
    is_right: Callable[[str], bool]


def tasks(count: int, seed: int = 0) -> list[Task]:
    """Distinct tasks, of each kind in turn. A longer list begins with the shorter one."""
    check_integer("tasks", count, 0, MOST)
    rng, found = random.Random(seed), dict[str, Task]()
    while len(found) < count:
        task = _KINDS[len(found) % len(_KINDS)](rng)
        found.setdefault(task.prompt, task)
    return list(found.values())


def _first_object(text: str) -> Any:
    try:
        return json.JSONDecoder().raw_decode(text, text.index("{"))[0]
    except (ValueError, RecursionError):
        return None


def _json(rng: random.Random) -> Task:
    fields = {"name": rng.choice(_NAMES), "city": rng.choice(_CITIES), "age": rng.randrange(18, 90)}
    fields[rng.choice(["active", "admin", "verified"])] = rng.random() < 0.5
    wanted = dict(rng.sample(sorted(fields.items()), rng.choice([3, 4])))
    listed = ", ".join(f"{name} is {json.dumps(value)}" for name, value in wanted.items())
    return Task("JSON", f"Write a JSON object in which {listed}.", lambda text: _first_object(text) == wanted)


def _tool_call(rng: random.Random) -> Task:
    tool, argument, values = rng.choice(_TOOLS)
    wanted = {"name": tool, "arguments": {argument: (value := rng.choice(values))}}
    prompt = f'Write a tool call as JSON, with "name" set to "{tool}" and "arguments" set to an object in which '
    return Task("tool call", f'{prompt}{argument} is "{value}".', lambda text: _first_object(text) == wanted)


def _copying(rng: random.Random) -> Task:
    sentence = " ".join(rng.choice(part) for part in (_SUBJECTS, _ACTS, _PLACES, _TIMES))
    request = rng.choice(["Repeat this sentence exactly:", "Copy this text, word for word:", "Say it back to me:"])
    return Task("copying", f'{request} "{sentence}."', lambda text: sentence in text)


def _arithmetic(rng: random.Random) -> Task:
    one, other, name, things = rng.randrange(5, 20), rng.randrange(2, 5), rng.choice(_NAMES), rng.choice(_THINGS)
    prompt, answer = rng.choice(
        [
            (f"What is {one} + {other}?", one + other),
            (f"What is {one} plus {other}?", one + other),
            (f"What is {one} minus {other}?", one - other),
            (f"What is {one} times {other}?", one * other),
            (f"{name} has {one} {things} and gets {other} more. How many {things} does {name} have now?", one + other),
            (f"{name} has {one} {things} and gives {other} away. How many {things} are left?", one - other),
        ]
    )
    return Task("arithmetic", prompt, lambda text: re.findall(r"\d+", text)[-1:] == [str(answer)])


_KINDS = (_json, _tool_call, _copying, _arithmetic)
