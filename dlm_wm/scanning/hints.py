"""A document's prompt and temperature, from other columns of its row."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dlm_wm.detect.text.predictions import Hints
from dlm_wm.errors import WatermarkError


class HintColumns(NamedTuple):
    """The names of the columns, where the user gave them."""

    prompt: str | None = None
    temperature: str | None = None

    @property
    def names(self) -> list[str]:
        return [name for name in self if name is not None]

    def hints(self, row: Mapping[str, Any]) -> Hints:
        """An empty or missing cell gives no hint."""
        return parse_hints(*(None if name is None else row.get(name) for name in self))


def parse_hints(prompt: Any, temperature: Any) -> Hints:
    """From cells of a table or fields of a form, in which a number is text, perhaps with a decimal comma."""
    prompt, temperature = (None if _is_empty(each) else each for each in (prompt, temperature))
    if isinstance(temperature, str):
        try:
            temperature = float(temperature.replace(",", "."))
        except ValueError:
            raise WatermarkError(f"temperature must be a number such as 0.7, not {temperature[:40]!r}.") from None
    return Hints(prompt, temperature).checked()


def _is_empty(cell: object) -> bool:
    """pandas writes a missing number as NaN."""
    return (isinstance(cell, str) and not cell.strip()) or cell == [] or cell != cell
