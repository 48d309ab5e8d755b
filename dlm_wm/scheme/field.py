"""Arithmetic modulo the Mersenne prime q = 2**61 - 1, on uint64 arrays."""

import numpy as np

Q = 2**61 - 1


def _reduce(x: np.ndarray) -> np.ndarray:
    x = (x & Q) + (x >> 61)
    return np.minimum(x, x - Q)  # below q the difference wraps around, and loses


def multiply(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a * b mod q, in 31-bit limbs so that no product overflows."""
    a_high, a_low, b_high, b_low = a >> 31, a & (2**31 - 1), b >> 31, b & (2**31 - 1)
    middle = a_low * b_high + a_high * b_low
    return _reduce(2 * a_high * b_high + (middle >> 30) + ((middle & (2**30 - 1)) << 31) + a_low * b_low)


def powers(points: np.ndarray, count: int) -> np.ndarray:
    """(count, len(points)): row i holds every point to the power i."""
    rows = np.ones((count, len(points)), np.uint64)
    done = 1
    while done < count:
        more = min(done, count - done)
        rows[done : done + more] = multiply(rows[:more], multiply(rows[done - 1], points))
        done += more
    return rows


def evaluate(terms: np.ndarray, coefficients: np.ndarray, pads: np.ndarray, q: int = Q) -> np.ndarray:
    """The paper's f_S(α), plus a pad, mod q.

    terms: (degree + 1, n) powers of each α. coefficients: S, whose bit i multiplies α**i; it broadcasts against (n,).
    """
    total = pads + np.zeros_like(coefficients)
    for i, term in enumerate(terms):
        total += term * ((coefficients >> i) & 1)
        if i % 7 == 6:  # eight values below q fit in 64 bits
            total %= q
    return total % q
