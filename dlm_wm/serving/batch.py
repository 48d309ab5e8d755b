"""The batch marker: one step's logits for many requests, each with its own identity. It knows no engine."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from dlm_wm.embed.bias import Embedder
from dlm_wm.embed.tables import PADDING, UNDECIDED, values_for
from dlm_wm.errors import WatermarkError
from dlm_wm.serving.settings import Settings

# Positions that go to the embedder at once. Every text is padded to the longest, and an engine spares little memory.
_POSITIONS = 1 << 20
logger = logging.getLogger("dlm_wm")


@dataclass(frozen=True, eq=False)
class Request:
    """All of it follows from what the client sent, so a request that is preempted comes back the same."""

    prompt: np.ndarray
    values: np.ndarray  # (fragments,): the salted identity
    temperature: float


Requests = Sequence[Request | None]  # None stays unmarked


class Texts(NamedTuple):
    """Each request's prompt and output so far, wherever the engine keeps them."""

    lengths: torch.Tensor  # (requests,)
    bounds: np.ndarray  # (requests,): no less than the lengths, and known on the host
    read: Callable[[np.ndarray, int], torch.Tensor]  # the first n ids of these requests, with anything past their ends

    @classmethod
    def on_host(
        cls, requests: Requests, outputs: Sequence[Sequence[int]], lengths: np.ndarray, device: torch.device
    ) -> "Texts":
        def read(members: np.ndarray, longest: int) -> torch.Tensor:
            ids = np.zeros((len(members), longest), np.int32)
            for row, member in zip(ids, members.tolist(), strict=True):
                if request := requests[member]:
                    text = np.concatenate([request.prompt, outputs[member]])[:longest]
                    row[: len(text)] = text
            return to_device(ids, device)

        return cls(to_device(lengths, device), lengths, read)


class BatchMarker:
    """Marks the logits of a batch of requests."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._embedder = Embedder(settings.fingerprint, settings.config)

    def admit(self, extra: object, prompt: Sequence[int], temperature: float = 0.0) -> Request | None:
        """`extra` holds the request's extra fields. An error here would stop the engine, so none is raised."""
        try:
            identity = self._settings.identity_for(extra)
        except WatermarkError as error:
            logger.warning("dlm-wm: a request that should have been refused gets the default identity. %s", error)
            identity = self._settings.identity_for(None)
        if identity is None:
            return None
        ids = np.array(prompt, np.int64)
        return Request(ids, values_for(self._embedder.fingerprint, identity, ids), temperature)

    def mark(
        self,
        logits: torch.Tensor,
        requests: Requests,
        texts: Texts,
        block: torch.Tensor | None = None,
        places: torch.Tensor | None = None,
        *,
        greedy: bool = False,
        threshold: float | None = None,
    ) -> None:
        """Bias `logits` (n, vocabulary) in place. Nothing is copied to the host.

        block (requests, width): what follows each text, as tokens, UNDECIDED or PADDING. By default, the next token.
        places (n,): for each row of logits, its index in the flattened block, or -1 to leave the row alone. By
            default, every position in order.
        greedy: the loop emits the argmax, whatever the requests' temperatures.
        """
        device = logits.device
        block = torch.full((len(requests), 1), UNDECIDED, device=device) if block is None else block
        width = block.shape[1]
        for members in _groups(np.flatnonzero([bool(each) for each in requests]), texts.bounds + width):
            group = [request for member in members.tolist() if (request := requests[member])]
            chosen, history = to_device(members, device), texts.read(members, int(texts.bounds[members].max()))
            starts = texts.lengths[chosen].long().clamp(0, history.shape[1])
            canvas = _joined(history, starts, block[chosen])
            prompts = to_device(np.array([len(each.prompt) for each in group]), device)
            written = (torch.arange(canvas.shape[1], device=device) >= prompts[:, None]) & (canvas != PADDING)

            if places is None:
                index = own = to_device((members[:, None] * width + np.arange(width)).ravel(), device)
            else:  # only the device knows which rows are this group's, so the others are pointed at padding
                index, own = torch.arange(len(places), device=device), places
            row_of = np.full(len(requests) + 1, -1)  # the last is for the places of -1
            row_of[members] = range(len(members))
            rows = to_device(row_of, device)[own // width]
            columns = torch.where(rows < 0, canvas.shape[1] - 1, starts[rows] + own % width)

            values = to_device(np.stack([each.values for each in group]), device)
            heat = 0.0 if greedy else to_device(np.array([each.temperature for each in group], np.float32), device)
            self._embedder(logits, canvas, written, values, rows.clamp(min=0), columns, index, heat, threshold)


def to_device(array: np.ndarray, device: torch.device) -> torch.Tensor:
    return torch.from_numpy(array).to(device, non_blocking=True)


def _groups(members: np.ndarray, lengths: np.ndarray) -> Iterator[np.ndarray]:
    """The longest first, so that one long text does not make every row long."""
    members = members[np.argsort(-lengths[members], kind="stable")]
    while len(members):
        group, members = np.split(members, [max(1, _POSITIONS // lengths[members[0]])])
        yield group


def _joined(history: torch.Tensor, starts: torch.Tensor, block: torch.Tensor) -> torch.Tensor:
    """Each row's history up to its start, and then its block. The last column is padding in every row."""
    canvas = torch.nn.functional.pad(history.long(), (0, block.shape[1] + 1))
    positions = torch.arange(canvas.shape[1], device=canvas.device)
    canvas = canvas.masked_fill(positions >= starts[:, None], PADDING)
    return canvas.scatter_(1, starts[:, None] + positions[: block.shape[1]], block.long())
