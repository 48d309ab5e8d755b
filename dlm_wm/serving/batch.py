"""The batch marker: it keeps each running request in a slot of the device's state. It knows no engine."""

import logging
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from dlm_wm.embed.canvas import PADDING
from dlm_wm.embed.marker import Marker
from dlm_wm.embed.tokens import to_device
from dlm_wm.errors import WatermarkError
from dlm_wm.serving.reports import Reporter
from dlm_wm.serving.settings import Settings

# A step's temporary tensors are about one float32 copy of its logits. More logits than this are marked in parts.
_LOGIT_BYTES = 512 << 20
_BYTES_A_ROW = 64 << 10  # the other temporary tensors, whose size does not depend on the vocabulary
_REPLAYED = 256  # tokens at a time, when a preempted request's state is rebuilt
logger = logging.getLogger("dlm_wm")


@dataclass(eq=False)
class Request:
    """What is fixed when a request arrives. With its output so far, that is enough to rebuild its state."""

    id: str
    identity: int | None  # None if it opted out
    prompt: np.ndarray
    temperature: float = 0.0
    seed: int | None = None
    slot: int | None = None  # None while it is not running


@dataclass(frozen=True)
class Capacity:
    """The most that an engine will ask for at once."""

    requests: int
    positions: int  # rows of logits for each request: 1, 1 + its drafts, or a block's width
    vocabulary: int
    device: torch.device


class BatchMarker:
    """Marks a batch's logits, each request's with its own identity. No method waits for the device."""

    def __init__(
        self, settings: Settings, capacity: Capacity, reporter: Reporter | None = None, *, causal: bool = True
    ) -> None:
        """Of the ranks that write the same answers, only one has a reporter."""
        self.device, self.reporter, self._settings = capacity.device, reporter, settings
        self.marker = Marker(
            settings.fingerprint, settings.config, capacity.requests, self.device, causal, read_back=False
        )
        steps: list[Callable[..., object]] = [self.marker.advance, self.marker.mark_next, self.marker.mark_block]
        if settings.compile:
            steps = [torch.compile(step, fullgraph=True, dynamic=True) for step in steps]
        self._advance, self._mark_next, self._mark_block = steps
        self.marked = np.zeros(capacity.requests, bool)  # by slot
        self.steps = 0
        self._owners: OrderedDict[int, Request | None] = OrderedDict.fromkeys(range(capacity.requests))  # idlest first
        self._last_slots: tuple[list[int | None], torch.Tensor] | None = None

        requests_at_once = max(1, _LOGIT_BYTES // (4 * capacity.vocabulary * capacity.positions))
        self._rows = min(requests_at_once, capacity.requests) * capacity.positions
        self.step_bytes = self._rows * (4 * capacity.vocabulary + _BYTES_A_ROW)
        # An engine gives its cache the memory that is free after a trial step, in which nothing is marked. This
        # holds the mark's share until the first real step.
        self._reserved: torch.Tensor | None = torch.empty(self.step_bytes, dtype=torch.uint8, device=self.device)

    def memory_summary(self) -> str:
        return (
            f"dlm-wm takes {self.marker.nbytes / 2**20:.0f} MiB on {self.device} for the state of {len(self.marked)} "
            f"requests, and keeps {self.step_bytes / 2**20:.0f} MiB free for its step."
        )

    def admit(
        self, request_id: str, extra: object, prompt: Sequence[int], temperature: float = 0.0, seed: int | None = None
    ) -> Request:
        """`extra` holds the request's extra fields. An error here would stop the engine, so none is raised."""
        try:
            identity = self._settings.identity_for(extra)
        except WatermarkError as error:
            logger.warning("dlm-wm: a request that should have been refused gets the default identity. %s", error)
            identity = self._settings.identity_for(None)
        return Request(request_id, identity, np.array(prompt, np.int64), temperature, seed)

    def place(self, request: Request, output: Sequence[int], slot: int | None = None) -> None:
        """Build a request's state from its text, in the given slot or in the one that has been idle longest."""
        self.release(request)
        slot = next(iter(self._owners)) if slot is None else slot
        if former := self._owners[slot]:
            former.slot = None
        self._owners[slot], request.slot, self.marked[slot] = request, slot, request.identity is not None
        self._owners.move_to_end(slot)
        if request.identity is None:
            self.marker.clear(slot)
            return
        # No horizon: a client could otherwise ask for a few tokens at a time, and have none of them marked.
        self.marker.start(slot, request.identity, request.prompt, request.temperature, request.seed)
        self.extend(request, output)

    def extend(self, request: Request, tokens: Sequence[int]) -> None:
        """Add committed tokens that the host has to the state of a request that has a slot."""
        for start in range(0, len(tokens), _REPLAYED):
            row = to_device(np.array([[request.slot, *tokens[start : start + _REPLAYED]]], np.int64), self.device)
            self.marker.advance(row[:, 0], row[:, 1:])

    def slots_of(self, requests: Sequence[Request], output_of: Callable[[Request], Sequence[int]]) -> torch.Tensor:
        """(requests,), for an engine that has no slots of its own. A request that lacks one is placed."""
        if len(requests) > len(self.marked):
            raise WatermarkError(f"The engine runs {len(requests)} requests, over its limit of {len(self.marked)}.")
        for request in requests:
            if request.slot is not None:
                self._owners.move_to_end(request.slot)
        for request in requests:
            if request.slot is None:
                self.place(request, output_of(request))
        slots = [request.slot for request in requests]
        if self._last_slots is None or self._last_slots[0] != slots:
            self._last_slots = slots, to_device(np.array(slots, np.int64), self.device)
        return self._last_slots[1]

    def release(self, request: Request) -> None:
        """Free the slot of a request that has stopped running."""
        if request.slot is not None:
            self._owners[request.slot], self.marked[request.slot] = None, False
            self._owners.move_to_end(request.slot, last=False)
            request.slot = None

    def finish(self, requests: Sequence[Request]) -> None:
        """Report these requests' answers, and free their slots."""
        if self.reporter:
            known = [each for each in requests if each.identity is not None and each.slot is not None]
            if known:
                slots = to_device(np.array([each.slot for each in known]), self.device)
                totals = torch.stack([self.marker.evidence_of(slots), self.marker.length[slots].float()], dim=1)
                self.reporter.submit([each.id for each in known], totals)
            for request in set(requests).difference(known):
                self.reporter.count("opted_out" if request.identity is None else "unchecked")
        for request in requests:
            self.release(request)

    def advance(self, slots: torch.Tensor, tokens: torch.Tensor) -> None:
        """Add a step's committed tokens (n, w), filled up with PADDING, to the state in slots (n,)."""
        self._advance(slots.long(), tokens.long())

    def mark_next(self, logits: torch.Tensor, slots: torch.Tensor, drafts: torch.Tensor | None = None) -> None:
        """Mark logits (n, vocabulary) in place, after the temperature and every truncation.

        slots: (n,). drafts: (n, d), the uncommitted tokens before each row, from `drafts_before`.
        """
        self._reserved, self.steps, slots = None, self.steps + 1, slots.long()
        for part in self._parts(logits):
            self._mark_next(logits[part], slots[part], None if drafts is None else drafts[part], scaled=True)

    def mark_block(
        self,
        logits: torch.Tensor,
        slots: torch.Tensor,
        block: torch.Tensor,
        places: torch.Tensor,
        *,
        greedy: bool = False,
        threshold: float | None = None,
    ) -> None:
        """Bias logits (rows, vocabulary) in place, before the temperature.

        block: (n, w), what follows the committed text in slots (n,), as tokens, UNDECIDED or PADDING.
        places: (rows,), each row's index in the flattened block, or -1 to leave the row alone.
        greedy: the loop emits the argmax, whatever the requests' temperatures.
        threshold: the least confidence at which the loop commits a token out of turn, if it does.
        """
        self._reserved, self.steps = None, self.steps + 1
        for part in self._parts(logits):
            self._mark_block(logits[part], slots.long(), block.long(), places[part], threshold=threshold, greedy=greedy)

    def _parts(self, logits: torch.Tensor) -> list[slice]:
        return [slice(start, start + self._rows) for start in range(0, len(logits), self._rows)]


def drafts_before(tokens: torch.Tensor, first: torch.Tensor, count: torch.Tensor, width: int) -> torch.Tensor:
    """(n, width): for each of n rows, `count` (n,) of the flat `tokens` from index `first` (n,) on, then PADDING."""
    columns = torch.arange(width, device=tokens.device)
    tokens = torch.nn.functional.pad(tokens, (0, 1))  # a step may have no draft at all
    taken = tokens[(first[:, None] + columns).clamp_max(len(tokens) - 1)]
    return torch.where(columns < count[:, None], taken.long(), PADDING)
