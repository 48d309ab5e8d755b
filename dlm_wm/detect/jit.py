"""Inner loops, compiled only when there is enough work: loading Numba takes longer than reading one short text."""

from collections.abc import Callable
from functools import cached_property
from itertools import count
from typing import Any

_WORTH_LOADING = 1 << 25  # tests of one value on one pair
_texts = count()
wanted = False


def note_text() -> None:
    """A process that reads a second text is likely to read many."""
    global wanted
    wanted = wanted or next(_texts) > 0


def note_work(tests: int) -> None:
    global wanted
    wanted = wanted or tests > _WORTH_LOADING


class Loop:
    """A decorator. Until Numba is wanted, `plain` runs, which must give the same result; or the function, as Python."""

    def __init__(self, function: Callable[..., Any], plain: Callable[..., Any] | None = None) -> None:
        self._function, self._plain = function, plain or function

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        from numba import njit

        return njit(cache=True, nogil=True)(self._function)

    def __call__(self, *arguments: Any) -> Any:
        return (self._compiled if wanted else self._plain)(*arguments)


def compiled_form_of(plain: Callable[..., Any]) -> Callable[[Callable[..., Any]], Loop]:
    return lambda function: Loop(function, plain)
