"""Following requests as vLLM's scheduler starts, preempts and finishes them. Both model runners get the same news."""

import hashlib
import itertools
from collections.abc import Callable
from typing import Any

from dlm_wm.serving.batch import BatchMarker, Request
from dlm_wm.serving.compatibility import wrap
from dlm_wm.serving.vllm.guards import as_greedy


class RequestTable:
    """The requests of one model runner, by their ids, from their first step until they finish."""

    def __init__(self, runner: Any, batch: BatchMarker, *, truncates_first: bool = True) -> None:
        """truncates_first: the mark will see logits after top-k, top-p and min-p."""
        self._batch, self._truncates_first = batch, truncates_first
        self._requests: dict[str, Request] = {}
        self._arrivals = itertools.count()
        wrap(runner, "execute_model", self._execute, "scheduler_output")

    def __getitem__(self, request_id: str) -> Request:
        return self._requests[request_id]

    def finish_all(self) -> None:
        self._batch.finish(list(self._requests.values()))
        self._requests.clear()

    def _execute(self, execute: Callable[..., Any], scheduler_output: Any, *args: Any, **kwargs: Any) -> Any:
        requests = self._requests
        if finished := [requests.pop(each) for each in sorted(scheduler_output.finished_req_ids) if each in requests]:
            self._batch.finish(finished)
        for request_id in scheduler_output.preempted_req_ids or ():
            if request_id in requests:
                self._batch.release(requests[request_id])
        for new in scheduler_output.scheduled_new_reqs:
            self._admit(new)
        return execute(scheduler_output, *args, **kwargs)

    def _admit(self, new: Any) -> None:
        """A known id comes again after preemption, or when a streamed prompt has grown. It keeps its seed."""
        params = new.sampling_params
        request = self._batch.admit(new.req_id, params.extra_args, new.prompt_token_ids or ())
        if request.identity is not None and self._truncates_first:
            params = new.sampling_params = as_greedy(params)
        if earlier := self._requests.get(new.req_id):
            self._batch.release(earlier)
        if params.temperature:
            request.temperature, request.seed = params.temperature, params.seed
            if request.seed is None:
                request.seed = earlier.seed if earlier and earlier.seed is not None else self._new_seed(new.req_id)
        self._requests[new.req_id] = request

    def _new_seed(self, request_id: str) -> int:
        """Every rank sees the same ids in the same order, so all get the same seed with no message between them.

        vLLM ends each id with random characters. The count keeps two tries apart where that is switched off.
        """
        message = f"{next(self._arrivals)} {request_id}".encode(errors="surrogatepass")
        return int.from_bytes(hashlib.blake2b(message, digest_size=8).digest(), signed=True)
