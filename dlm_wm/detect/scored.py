"""What a proxy makes of a text under a format 3 key."""

from typing import NamedTuple

import numpy as np


class ScoredPairs(NamedTuple):
    """n entries in the order of `last`. Each is a pair with a table of scores over the levels of its u.

    No table may depend on the secret. A pair may have several entries: within a window, their tables are added up.
    """

    context: np.ndarray  # (n,) int64, as in `Pairs`
    successor: np.ndarray  # (n,) int64: the class of a token that was written there, or that was passed over
    last: np.ndarray  # (n,) int64: the place, among the token ids, of the token that was written there
    table: np.ndarray  # (n,) int64: the entry's row of `tables`
    tables: np.ndarray  # (rows, levels) int16, in units of 1 / UNITS_PER_BIT bits
