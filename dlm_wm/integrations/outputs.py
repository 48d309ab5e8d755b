"""The tokens of the answers in what a loop returned."""

from typing import Any, NamedTuple

import numpy as np
import torch


class Answer(NamedTuple):
    """One finished text, to be read back."""

    prompt: np.ndarray  # (length,): it may open the model's thinking, or end with the answer's first part
    tokens: list[int]  # what follows the prompt, up to the end token
    model_evidence: float | None = None  # the bits that a reader with the model would get, where the embedder knows


def tokens_in(output: Any) -> torch.Tensor | None:
    """The token ids, (batch, length), or None if the output has none."""
    output = getattr(output, "sequences", output)
    output = output[0] if isinstance(output, tuple) and output else output
    return output if isinstance(output, torch.Tensor) and output.ndim == 2 and not output.is_floating_point() else None


def until_end(tokens: list[int], end_ids: tuple[int, ...]) -> list[int]:
    """The tokens before the first that ends a text."""
    return tokens[: next((place for place, token in enumerate(tokens) if token in end_ids), len(tokens))]
