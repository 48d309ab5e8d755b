"""Logits processors for vLLM's autoregressive models, one for each of its model runners."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from dlm_wm.serving.batch import BatchMarker, Request, Texts, to_device
from dlm_wm.serving.settings import Settings


class RowProcessor:
    """For the first runner, which vLLM 0.35 no longer has. Its requests move between the rows of one batch."""

    def __init__(self, settings: Settings) -> None:
        self._marker = BatchMarker(settings)
        self._rows: dict[int, tuple[Request | None, Sequence[int]]] = {}

    def is_argmax_invariant(self) -> bool:
        return False

    def update_state(self, batch_update: Any) -> None:
        if batch_update is None:
            return
        for row in batch_update.removed:
            self._rows.pop(row, None)
        for row, params, prompt, output in batch_update.added:  # vLLM goes on appending to this output
            self._rows[row] = self._marker.admit(params.extra_args, prompt or (), params.temperature), output
        for source, target, direction in batch_update.moved:
            moved, replaced = self._rows.pop(source, None), self._rows.pop(target, None)
            if moved:
                self._rows[target] = moved
            if replaced and direction.name == "SWAP":
                self._rows[source] = replaced

    def apply(self, logits: torch.Tensor) -> torch.Tensor:
        rows = [self._rows.get(row, (None, ())) for row in range(len(logits))]
        requests, outputs = [request for request, _ in rows], [output for _, output in rows]
        lengths = np.array([len(request.prompt) + len(output) if request else 0 for request, output in rows])
        self._marker.mark(logits, requests, Texts.on_host(requests, outputs, lengths, logits.device))
        return logits


class SlotProcessor:
    """For the second runner, where a request keeps one slot of a table on the device."""

    def __init__(self, settings: Settings) -> None:
        self.marker = BatchMarker(settings)
        self._requests: dict[int, Request | None] = {}
        self._prompt: Sequence[int] = ()

    def follow(self, table: Any) -> None:
        """Note each prompt as it enters the runner's table: to read it back from there would stall the device."""
        add_request = table.add_request

        def noting(req_id: str, prompt_len: int, all_token_ids: Sequence[int], *args: Any, **kwargs: Any) -> Any:
            self._prompt = all_token_ids[:prompt_len]
            return add_request(req_id, prompt_len, all_token_ids, *args, **kwargs)

        self._table, table.add_request = table, noting

    def add_request(self, req_idx: int, sampling_params: Any) -> bool:
        """The runner calls this just after the request has entered its table."""
        self._requests[req_idx] = self.marker.admit(
            sampling_params.extra_args, self._prompt, sampling_params.temperature
        )
        return self._requests[req_idx] is not None

    def apply_staged_writes(self) -> None:
        pass

    def requests(self, slots: np.ndarray) -> list[Request | None]:
        return [self._requests.get(slot) for slot in slots.tolist()]

    def texts(self, slots: np.ndarray, lengths: torch.Tensor, bounds: np.ndarray) -> Texts:
        def read(members: np.ndarray, longest: int) -> torch.Tensor:
            return self._table.all_token_ids.gpu[:, :longest][to_device(slots[members], lengths.device)]

        return Texts(lengths, bounds, read)

    def apply(self, logits: torch.Tensor, ctx: Any) -> torch.Tensor:
        """Without speculative decoding, each request has one row."""
        slots = ctx.idx_mapping_np
        self.marker.mark(logits, self.requests(slots), self.texts(slots, ctx.pos + 1, ctx.seq_lens_upper_bound_np))
        return logits
