"""What a format 3 pair's u is worth. u is cut into levels, and a table gives each level a whole-number score.

None of this is part of the format: any table that does not depend on the secret keeps a p-value exact.
"""

import numpy as np

from dlm_wm.scheme.graded import RANK_BITS

CELL_BITS = 12  # the top bits of u, which decide its level
UNITS_PER_BIT = 8  # of a score

# Finer near 1, where a drawn token's u gathers. In cells below 1.
_DEPTHS = (4096, 3840, 3584, 3072, 2560, 2048, 1664, 1344, 1024, 768, 512, 384, 256, 192, 128, 96, 64, 32, 16, 0)
EDGES = 1 - np.array(_DEPTHS) / (1 << CELL_BITS)
CHANCES = np.diff(EDGES)  # of each level, for a pair that carries no mark
LEVEL_OF_CELL = np.repeat(np.arange(len(CHANCES), dtype=np.uint8), -np.diff(_DEPTHS))

# The share of a text's pairs whose token had each probability. At 1 the model left no choice.
_MIXTURE = {1.0: 0.62, 0.5: 0.17, 0.2: 0.12, 0.07: 0.07, 0.02: 0.02}


def level_of(ranks: np.ndarray) -> np.ndarray:
    return LEVEL_OF_CELL[ranks >> RANK_BITS - CELL_BITS]


def drawn_density(probability: np.ndarray | float) -> np.ndarray:
    """(..., levels): how many times likelier each level is for a token of this probability that won its draw."""
    return np.diff(EDGES ** (1 / np.asarray(probability)[..., None])) / CHANCES


def scores_of(likelihood_ratios: np.ndarray) -> np.ndarray:
    return np.rint(np.log2(likelihood_ratios) * UNITS_PER_BIT).astype(np.int16)


# (levels,): for a reader who has no model.
DEFAULT_TABLE = scores_of(np.array(list(_MIXTURE.values())) @ drawn_density(np.array(list(_MIXTURE))))
