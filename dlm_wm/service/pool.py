"""The worker processes, and the queue in front of them."""

import asyncio
import logging
import multiprocessing
import os
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from multiprocessing.process import BaseProcess
from typing import Any

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.scanning.processes import follow_parent
from dlm_wm.scanning.spec import DetectorSpec
from dlm_wm.service import worker
from dlm_wm.service.limits import MAX_PENDING, Limits, Refusal

_RETRY_SECONDS = 5
_log = logging.getLogger("dlm_wm.service")


class _Worker:
    """An executor of one process, which can therefore be killed with no harm to other requests."""

    def __init__(self, reserved: bool) -> None:
        self.reserved, self.ready, self.busy = reserved, False, False
        self._executor = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), follow_parent)
        self._process: BaseProcess | None = None

    async def start(self, spec: DetectorSpec) -> None:
        pid = await self.call(os.getpid)
        self._process = next((each for each in multiprocessing.active_children() if each.pid == pid), None)
        await self.call(worker.prepare, spec)
        self.ready = True

    async def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return await asyncio.wrap_future(self._executor.submit(function, *arguments))

    @property
    def alive(self) -> bool:
        return self.ready and self._process is not None and self._process.is_alive()

    def kill(self, wait: bool = False) -> None:
        self.ready = False
        if self._process:
            self._process.kill()
        self._executor.shutdown(wait, cancel_futures=True)


class Pool:
    """Hands requests to workers. One worker is reserved for short texts, so that slow files cannot hold those up."""

    def __init__(self, spec: DetectorSpec, size: int, limits: Limits) -> None:
        self._detecting, self._size, self._limits = spec, size, limits
        self._workers: list[_Worker] = []
        self._freed = asyncio.Condition()
        self._room = dict(MAX_PENDING)

    @property
    def alive(self) -> int:
        return sum(each.alive for each in self._workers)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._workers = [_Worker(reserved=index == 0) for index in range(self._size)]
        keepers = []
        try:
            try:
                await asyncio.gather(*(each.start(self._detecting) for each in self._workers))
            except BrokenExecutor:
                raise WatermarkError("A worker died as it started. If memory is short, use fewer --workers.") from None
            keepers = [asyncio.create_task(self._replace_when_dead(index)) for index in range(self._size)]
            yield
        finally:
            for task in keepers:
                task.cancel()
            for each in self._workers:
                each.kill(wait=True)  # or Python, as it exits, may write to a pipe that the executor is closing

    @contextmanager
    def pending(self, short: bool) -> Iterator[None]:
        """Counts a request from its first byte to its answer. Capping that count bounds the memory that bodies take."""
        if not self._room[short]:
            raise _busy()
        self._room[short] -= 1
        try:
            yield
        finally:
            self._room[short] += 1

    async def read(self, content_type: str, body: bytes, short: bool, operator: bool) -> dict[str, Any]:
        taken, seconds = await self._take(short), self._limits.timeout
        try:
            async with asyncio.timeout(seconds):
                return await taken.call(worker.read, content_type, body, self._limits.max_characters, operator)
        except TimeoutError:
            taken.kill()
            raise Refusal(504, f"Reading took over the limit of {seconds:g} seconds. Split it into parts.") from None
        except BrokenExecutor:
            taken.kill()
            raise Refusal(500, "The worker died, perhaps for lack of memory. Try again, or with less.") from None
        except worker.WorkerBug as fault:
            _log.error("A request failed with %s", fault)
            raise Refusal(500, "Reading failed, through a fault of ours. Try the content in another format.") from None
        finally:
            taken.busy = False
            await self._announce()

    async def _take(self, short: bool) -> _Worker:
        def free() -> _Worker | None:
            return next((w for w in self._workers if not w.busy and (short or not w.reserved) and w.alive), None)

        try:
            async with asyncio.timeout(self._limits.timeout), self._freed:
                while not (taken := free()):
                    await self._freed.wait()
        except TimeoutError:
            raise _busy() from None
        taken.busy = True
        return taken

    async def _announce(self) -> None:
        async with self._freed:
            self._freed.notify_all()

    async def _replace_when_dead(self, index: int) -> None:
        while True:
            while (old := self._workers[index]).alive:
                await asyncio.sleep(0.2)
            old.kill()
            _log.warning("Replacing a worker that died, or ran out of time.")
            try:
                self._workers[index] = _Worker(old.reserved)
                await self._workers[index].start(self._detecting)
            except Exception as error:
                _log.error("A worker did not start: %s.", first_line(error))
                await asyncio.sleep(_RETRY_SECONDS)
            await self._announce()


def _busy() -> Refusal:
    return Refusal(503, "The detector is busy. Try again shortly.", {"Retry-After": str(_RETRY_SECONDS)})
