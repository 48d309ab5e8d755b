"""Every numeric table of the paper, computed."""

import numpy as np

from dlm_wm.analysis import convergence, paper
from dlm_wm.detect.colored.recovery.observations import Observations
from dlm_wm.scheme import field

ERROR_RATES = (0.001, 0.005, 0.01, 0.05, 0.1, 0.2, 0.3)
LENGTHS = (32, 64, 128, 512, 1024)
Table = list[dict[str, object]]


def worked_example() -> Observations:
    """n = 4, q = 17, S = 6."""
    points = np.array([2, 3, 5, 7], np.uint64)
    terms, pad = np.array([points**power % 17 for power in range(4)]), np.zeros(4, np.uint64)
    bits = (field.evaluate(terms, np.array([6], np.uint64), pad, 17) % 2).astype(np.int64)
    return Observations(terms, pad, bits, np.arange(4), np.arange(4), colors=2, q=17)


def example_values() -> Table:
    example = worked_example()
    low, high, whole = (field.evaluate(example.terms, np.array([s], np.uint64), example.pad, 17) for s in (2, 4, 6))
    columns = {"alpha": example.terms[1], "r_L(2)": low, "r_R(1)": high, "f_6(alpha)": whole, "bit": example.color}
    return [{name: int(column[i]) for name, column in columns.items()} for i in range(len(example))]


def example_halves() -> Table:
    example, halves = worked_example(), np.arange(4, dtype=np.uint64)
    low, high = (field.evaluate(example.terms, part[:, None], example.pad, 17) for part in (halves, halves << 2))
    fits = [np.flatnonzero(example.hits(halves + 4 * half).all(axis=1)).tolist() for half in range(4)]
    return [{"half": s, "r_L": low[s].tolist(), "r_R": high[s].tolist(), "S_L that fit S_R": fits[s]} for s in range(4)]


def pairs_needed(widths: tuple[int, ...], confidence: float) -> Table:
    name, approximate = ("normal", paper.normal_pairs) if len(widths) == 1 else ("poisson", paper.poisson_pairs)
    return [
        {
            "p": rate,
            "exact": (exact := paper.exact_pairs(widths, rate, confidence)),
            name: approximate(widths, rate, confidence),
            "overhead": exact - sum(widths),
            "success": round(float(paper.success(exact, widths, rate)), 4),
        }
        for rate in ERROR_RATES
    ]


def iterations_needed() -> Table:
    rows: Table = []
    for tokens in LENGTHS:
        refined, hybrid = (convergence.simulate(policy, tokens) for policy in ("refined", "hybrid"))
        rows += [
            {
                "n": tokens,
                "confidence": confidence,
                "basic": convergence.basic_iterations(tokens, confidence),
                "refined": convergence.iterations(refined, confidence),
                "sliding": convergence.sliding_iterations(tokens, confidence),
                "hybrid": convergence.iterations(hybrid, confidence),
            }
            for confidence in (0.9, 0.99)
        ]
    return rows


def all_tables() -> dict[str, Table]:
    return {
        "Worked example: values": example_values(),
        "Worked example: halves": example_halves(),
        "Pairs for 32 bits, confidence 0.99": pairs_needed((32,), 0.99),
        "Pairs for 128 = 32 x 4 bits, confidence 0.99": pairs_needed((4,) * 32, 0.99),
        "Pairs for 64 = 8 x 8 bits, confidence 0.99": pairs_needed((8,) * 8, 0.99),
        "Pairs for 64 = 8 x 8 bits, confidence 0.90": pairs_needed((8,) * 8, 0.9),
        "Iterations to commit n tokens": iterations_needed(),
    }
