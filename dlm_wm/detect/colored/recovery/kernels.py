"""The compiled inner loops of the wide searches. Importing Numba takes half a second, so callers import this late."""

import numpy as np
from numba import njit

_compiled = njit(cache=True, nogil=True)
GROUP = 4  # pairs added in one pass over the counters
TILE = 512  # low halves whose table rows stay in the first-level cache


@njit(inline="always")
def _add_hits(counts: np.ndarray, low: np.ndarray, high: np.ndarray, h: int, first: int, stop: int, limit: int) -> None:
    top, i = np.uint8(limit), first
    while i + GROUP <= stop:
        a, b, c, d = high[i, h], high[i + 1, h], high[i + 2, h], high[i + 3, h]
        w, x, y, z = low[i], low[i + 1], low[i + 2], low[i + 3]
        for k in range(len(counts)):
            hits = np.uint8(np.uint8(w[k] + a) <= top) + np.uint8(np.uint8(x[k] + b) <= top)
            counts[k] += hits + np.uint8(np.uint8(y[k] + c) <= top) + np.uint8(np.uint8(z[k] + d) <= top)
        i += GROUP
    for j in range(i, stop):
        a, w = high[j, h], low[j]
        for k in range(len(counts)):
            counts[k] += np.uint8(np.uint8(w[k] + a) <= top)


@njit(inline="always")
def _matches(residues: np.ndarray, color: np.ndarray, colors: int, q: int, value: int) -> int:
    """Exact matches. residues: (5, 256, n), what each byte of a value adds to f(α) + pad."""
    a, b, c = residues[0, value & 255], residues[1, value >> 8 & 255], residues[2, value >> 16 & 255]
    d, e = residues[3, value >> 24 & 255], residues[4, value >> 32]
    modulus, mask, total = np.uint64(q), np.uint64(colors - 1), 0
    for i in range(len(color)):
        x = a[i] + b[i] + c[i] + d[i] + e[i]
        for multiple in (np.uint64(4), np.uint64(2), np.uint64(1)):
            x = min(x, x - multiple * modulus)  # too small a sum wraps around, and loses
        total += (x & mask) == color[i]
    return total


@_compiled
def sweep(
    low: np.ndarray, high: np.ndarray, limit: int, threshold: int, first: int, low_bits: int, exact: tuple
) -> tuple[int, int]:
    """The best (matches, value) among values whose low half is in this tile and that reach `threshold` in it."""
    counts = np.empty(low.shape[1], np.uint8)
    best, winner = -1, 0
    for h in range(high.shape[1]):
        counts[:] = 0
        _add_hits(counts, low, high, h, 0, len(low), limit)
        most = np.uint8(0)
        for k in range(len(counts)):
            most = max(most, counts[k])
        if most >= threshold:
            for k in range(len(counts)):
                if counts[k] >= threshold:
                    value = h << low_bits | first + k
                    matches = _matches(exact[0], exact[1], exact[2], exact[3], value)
                    if matches > best:
                        best, winner = matches, value
    return best, winner


@njit(inline="always")
def _cells(keys: np.ndarray, low: np.ndarray, high: np.ndarray, h: int, bits: int) -> None:
    keys[:] = 0
    for i in range(len(low)):
        row, shift = low[i], high[i, h]
        for k in range(len(keys)):
            keys[k] = np.uint32(keys[k] << np.uint32(bits)) | np.uint32(row[k] + shift) >> np.uint32(32 - bits)


@_compiled
def meet(probes: tuple, bits: int, coarse: tuple, limit: int, threshold: int, exact: tuple) -> tuple[int, int]:
    """One round of meet-in-the-middle: the best (matches, value) among the halves that fall in the same bucket.

    A value has four quarters, two to a half. probes: their uint32 tables (pairs to bucket by, 2**quarter), negated for
    the high half. coarse: their uint8 tables (2**quarter, pairs to filter by).
    """
    sizes = [probe.shape[1] for probe in probes]
    head = np.full(1 << bits * len(probes[0]), -1, np.int32)
    chain = np.empty(sizes[0] * sizes[1], np.int32)
    keys = np.empty(sizes[0], np.uint32)
    for b in range(sizes[1]):
        _cells(keys, probes[0], probes[1], b, bits)
        for a in range(sizes[0]):
            chain[b * sizes[0] + a] = head[keys[a]]
            head[keys[a]] = b * sizes[0] + a

    keys, starts = np.empty(sizes[2], np.uint32), np.empty(sizes[2], np.int32)
    best, winner, top, quarter = -1, 0, np.uint8(limit), int(np.log2(sizes[0]))
    for d in range(sizes[3]):
        _cells(keys, probes[2], probes[3], d, bits)
        for c in range(sizes[2]):
            starts[c] = head[keys[c]]  # in a loop of their own, these cache misses overlap
        for c in range(sizes[2]):
            low = int(starts[c])
            while low >= 0:
                a, b, hits = low & sizes[0] - 1, low >> quarter, np.uint8(0)
                for i in range(coarse[0].shape[1]):
                    total = np.uint8(coarse[0][a, i] + coarse[1][b, i] + coarse[2][c, i] + coarse[3][d, i])
                    hits = np.uint8(hits + np.uint8(total <= top))
                if hits >= threshold:
                    value = (d * sizes[2] + c) * len(chain) + low
                    matches = _matches(exact[0], exact[1], exact[2], exact[3], value)
                    if matches > best:
                        best, winner = matches, value
                low = int(chain[low])
    return best, winner
