"""Which right answers stay right under the mark."""

import warnings
from typing import Any

from dlm_wm.compare.experiment import UNMARKED, Experiment, Row
from dlm_wm.compare.tasks import LENGTH, Task
from dlm_wm.errors import WatermarkWarning
from dlm_wm.files.journal import Journal


def answered(experiment: Experiment, tasks: list[Task], arms: dict[str, dict[str, Any]], journal: Journal) -> list[Row]:
    """Greedy answers: unmarked to every task, and in each of the arms to those that the unmarked model got right."""
    done, size = {(row["arm"], row["prompt"]): row for row in journal}, experiment.batch_size

    def answer(arm: str, settings: dict[str, Any], numbered: list[tuple[int, Task]]) -> list[Row]:
        options: dict[str, Any] = experiment.options | settings | {"length": LENGTH, "temperature": 0}
        missing = [(index, task) for index, task in numbered if (arm, task.prompt) not in done]
        for batch in (missing[start : start + size] for start in range(0, len(missing), size)):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", WatermarkWarning)  # these answers are too short to carry an identity
                results = experiment.wm.generate(
                    [task.prompt for _, task in batch],
                    [experiment.identity(index) for index, _ in batch],
                    seed=[experiment.seed + index for index, _ in batch],
                    batch_size=size,
                    **options,
                )
            for (_, task), result in zip(batch, results, strict=True):
                row = {"arm": arm, "kind": task.kind, "prompt": task.prompt, "text": result.text}
                done[arm, task.prompt] = row | {"right": task.is_right(result.text)}
            journal.append([done[arm, task.prompt] for _, task in batch])
        return [done[arm, task.prompt] for _, task in numbered]

    plain = answer(UNMARKED, {"policy": "none", "strength": 0}, list(enumerate(tasks)))
    solved = [(index, task) for index, task in enumerate(tasks) if plain[index]["right"]]
    return plain + [row for arm, settings in arms.items() for row in answer(arm, settings, solved)]
