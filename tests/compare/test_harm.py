from types import SimpleNamespace

import pytest

from dlm_wm import WatermarkError
from dlm_wm.compare.harm import answered
from dlm_wm.compare.tasks import MOST, tasks
from dlm_wm.files.journal import Journal


def test_tasks_are_distinct_and_a_longer_list_extends_a_shorter():
    prompts = [task.prompt for task in tasks(MOST)]
    assert len(set(prompts)) == MOST
    assert prompts[:9] == [task.prompt for task in tasks(9)] != [task.prompt for task in tasks(9, seed=1)]
    with pytest.raises(WatermarkError, match="tasks must be"):
        tasks(MOST + 1)


def test_each_kind_tells_a_right_answer_from_a_nearly_right_one():
    data, call, copy, sum_ = tasks(4)
    for task, right, slip in [
        (data, 'Here: {"name": "Nina", "age": 23, "city": "Perth", "verified": true}. Done.', ("true", "false")),
        (call, '{"name": "find_products", "arguments": {"query": "pencils"}}', ("}}", "}")),
        (
            copy,
            "My younger sister hurried straight past the northern harbor on a cold winter morning.",
            ("cold", "icy"),
        ),
        (sum_, "14 - 3 = 11.", ("11", "11, or 12")),
    ]:
        assert (task.is_right(right), task.is_right(right.replace(*slip)), task.is_right("")) == (True, False, False)


def test_only_solved_tasks_are_marked_and_a_second_run_generates_nothing(tmp_path):
    some, asked = [task._replace(is_right=lambda text: text == "right") for task in tasks(5)], []

    def generate(prompts, identities, temperature, strength=None, **options):
        asked.append((len(prompts), temperature))
        wrong = [task.prompt for task in (some[:1] if strength == 0 else some[1:2])]
        return [SimpleNamespace(text="wrong" if prompt in wrong else "right") for prompt in prompts]

    wm = SimpleNamespace(generate=generate)
    experiment = SimpleNamespace(wm=wm, batch_size=3, seed=0, options={"temperature": 1}, identity=int)
    for _ in range(2):
        with Journal(tmp_path / "tasks.jsonl", {}) as journal:
            rows = answered(experiment, some, {"none": {}}, journal)
        assert [row["right"] for row in rows if row["arm"] == "none"] == [False, True, True, True]
    assert asked == [(3, 0), (2, 0), (3, 0), (1, 0)]
