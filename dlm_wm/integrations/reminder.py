"""`wrap` leaves the original unmarked, so a caller who ignores what it returns would get no mark, and no word."""

import weakref

from dlm_wm import readback

_NEVER_CALLED = (
    "A wrapper was dropped without being called, so it marked nothing. Use what wrap returns, as in "
    "model = wm.wrap(model, identity): the original, and the layers inside it, stay unmarked."
)


class Reminder:
    """Warns when it is dropped, unless it was dismissed. An error raised then would reach nobody."""

    def __init__(self) -> None:
        self._warning = weakref.finalize(self, readback.warn_or_raise, _NEVER_CALLED)

    def dismiss(self) -> None:
        self._warning.detach()
