"""The batch marker: one step's logits for many requests, each with its own identity. It knows no engine."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from dlm_wm.embed.bias import Embedder
from dlm_wm.embed.tables import PADDING, UNDECIDED, values_for
from dlm_wm.errors import WatermarkError
from dlm_wm.integrations.engines.settings import Settings

logger = logging.getLogger("dlm_wm")


@dataclass(frozen=True, eq=False)
class Request:
    """All of it follows from what the client sent, so a request that is preempted comes back the same."""

    prompt: np.ndarray
    values: np.ndarray  # (fragments,): the salted identity
    temperature: float


Requests = Sequence[Request | None]  # None stays unmarked


class BatchMarker:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._embedder = Embedder(settings.watermark.fingerprint, settings.marking)
        self._staged: tuple[tuple[Request | None, ...], list[torch.Tensor]] = (), []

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
        history: torch.Tensor,
        starts: torch.Tensor,
        block: torch.Tensor | None = None,
        places: torch.Tensor | None = None,
        *,
        temperature: torch.Tensor | None = None,
        threshold: float | None = None,
    ) -> None:
        """Bias `logits` (n, vocabulary) in place. Nothing is copied to the host.

        history (requests, length): each request's prompt and output. Whatever lies from `starts` (requests,) on is
            ignored.
        block (requests, width): what follows from there, as tokens, UNDECIDED or PADDING. By default, the next token.
        places (n,): for each row of logits, its index in the flattened block, or -1 to leave the row alone. By
            default, every position in order.
        temperature (requests,): where the loop has its own, instead of the requests'.
        """
        if not any(requests):
            return
        device, (count, length) = logits.device, history.shape
        values, prompt_lengths, temperatures = self._stage(requests, device)
        block = torch.full((count, 1), UNDECIDED, device=device) if block is None else block
        width = block.shape[1]
        starts = starts.long().clamp(0, length)[:, None]
        positions = torch.arange(length + width + 1, device=device)  # the last is padding in every row
        canvas = torch.nn.functional.pad(history.long(), (0, width + 1)).masked_fill(positions >= starts, PADDING)
        canvas.scatter_(1, starts + positions[:width], block.long())
        written = (positions >= prompt_lengths[:, None]) & (canvas != PADDING)

        places = torch.arange(count * width, device=device) if places is None else places
        rows = places.clamp(min=0) // width
        columns = torch.where(places < 0, length + width, starts[rows, 0] + places % width)
        temperatures = temperatures if temperature is None else temperature
        self._embedder(logits, canvas, written, values, rows, columns, temperature=temperatures, threshold=threshold)

    def _stage(self, requests: Requests, device: torch.device) -> list[torch.Tensor]:
        """What is constant for each request, sent to the device only when the batch has changed."""
        if tuple(requests) != self._staged[0]:
            anyone = next(filter(None, requests))
            columns = (
                np.stack([(each or anyone).values for each in requests]),
                # To leave a request unmarked, all its text counts as prompt.
                np.array([len(each.prompt) if each else np.iinfo(np.int64).max for each in requests]),
                np.array([each.temperature if each else 0.0 for each in requests], np.float32),
            )
            self._staged = tuple(requests), [to_device(column, device) for column in columns]
        return self._staged[1]


def history_of(requests: Requests, outputs: Sequence[Sequence[int]], device: torch.device) -> list[torch.Tensor]:
    """`history` and each row's length, for an engine that keeps its requests' output on the host."""
    lengths = [len(each.prompt) + len(output) if each else 0 for each, output in zip(requests, outputs, strict=True)]
    history = np.zeros((len(requests), max(lengths)), np.int32)
    for row, request, output, length in zip(history, requests, outputs, lengths, strict=True):
        if request:
            row[: len(request.prompt)], row[len(request.prompt) : length] = request.prompt, output
    return [to_device(history, device), to_device(np.array(lengths), device)]


def to_device(array: np.ndarray, device: torch.device) -> torch.Tensor:
    return torch.from_numpy(array).to(device, non_blocking=True)
