"""Seeds that stand for the caller's randomness, and use none of it up.

A keyed draw replaces the caller's random numbers. So that two tries still differ, and a fixed seed still repeats a
run, each text's salt follows from the state that the caller's generator had when the text began.
"""

import hashlib
from typing import Any

import numpy as np
import torch

Randomness = int | torch.Generator | None  # None is torch's default generator


def seed_of(*parts: object) -> int:
    """63 bits that depend on the `repr` of every part."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()) >> 1


def seeds_from(randomness: Randomness, rows: int, device: torch.device) -> list[int]:
    """One for each row. `device` is where the loop samples, and so says which default generator it uses."""
    if isinstance(randomness, torch.Generator):
        state: object = _digest(randomness.get_state())
    else:
        state = _digest(_default_state(device)) if randomness is None else int(randomness)
    return [seed_of(state, row) for row in range(rows)]


def seeds_of_rows(generators: list[np.random.Generator]) -> list[int]:
    """For our own loops, where each row has a generator, and its text must not depend on its place in the batch."""
    return [seed_of(generator.bit_generator.state) for generator in generators]


def _default_state(device: torch.device) -> torch.Tensor:
    backend: Any = getattr(torch, device.type, None)
    if hasattr(backend, "get_rng_state") and backend.is_available():
        return backend.get_rng_state(device)
    return torch.get_rng_state()


def _digest(state: torch.Tensor) -> str:
    return hashlib.blake2b(state.numpy().tobytes()).hexdigest()
