"""Where a scan's documents are read: in local processes, or on a Dask cluster."""

import asyncio
import logging
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from dlm_wm.detect.detector import Detector
from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.files.documents import Document
from dlm_wm.files.extras import extra
from dlm_wm.scanning.processes import cores, follow_parent
from dlm_wm.scanning.results import detect_in_rows
from dlm_wm.scanning.scan import Submit
from dlm_wm.scanning.spec import DetectorSpec

NO_WORKERS_SECONDS = 15  # seconds for which a cluster may have no workers


@lru_cache(maxsize=1)
def _detector(spec: DetectorSpec) -> Detector:
    return spec.build()


def read_batch(spec: DetectorSpec, batch: list[Document]) -> list[dict[str, Any]]:
    return [result.to_dict() for result in detect_in_rows(_detector(spec), batch, spec.columns)]


_local_spec: list[DetectorSpec] = []  # sent once to each process: it may hold a million names


def _start_process(spec: DetectorSpec) -> None:
    _local_spec.append(spec)
    follow_parent()


def _read_locally(batch: list[Document]) -> list[dict[str, Any]]:
    return read_batch(_local_spec[0], batch)


@contextmanager
def own_process(spec: DetectorSpec, detector: Detector) -> Iterator[tuple[Submit, int]]:
    """No workers, so that a proxy's weights are in memory once. torch itself uses all the cores."""

    def submit(batch: list[Document]) -> Future[list[dict[str, Any]]]:
        future: Future[list[dict[str, Any]]] = Future()
        future.set_result([result.to_dict() for result in detect_in_rows(detector, batch, spec.columns)])
        return future

    yield submit, 1


@contextmanager
def local_workers(spec: DetectorSpec, count: int | None) -> Iterator[tuple[Submit, int]]:
    count = count or cores()
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_process, (spec,))
    try:
        yield (lambda batch: pool.submit(_read_locally, batch)), count
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def dask_workers(spec: DetectorSpec, address: str) -> Iterator[tuple[Submit, int]]:
    distributed = extra("distributed", "dask")
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # it logs a traceback when the scheduler goes
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise WatermarkError(f"Cannot reach a Dask scheduler at {address}: {first_line(error)}. Check it.") from None
    with client:
        cluster = _Cluster(client, address)
        cluster.wait(lambda: bool(client.nthreads()))
        # Send the spec once, as a task's result: Dask recomputes that if its worker dies, but not scattered data.
        shared = client.submit(_same, spec, pure=False)
        try:
            yield (
                lambda batch: _Remote(cluster, client.submit(read_batch, shared, batch, pure=False)),
                max(1, sum(client.nthreads().values())),
            )
        except Exception as error:
            lost = isinstance(error, distributed.KilledWorker | distributed.comm.CommClosedError | CancelledError)
            if isinstance(error, WatermarkError) or not (lost or client.status != "running"):
                raise
            raise WatermarkError(
                f"The cluster at {address} failed: {first_line(error)}. Run the command again to resume."
            ) from None


@dataclass(frozen=True)
class _Cluster:
    """A connection to a Dask scheduler."""

    client: Any
    address: str

    def wait(self, ready: Callable[[], bool]) -> None:
        """Poll until `ready`. A cluster that has no workers is an error: Dask itself would wait for ever."""
        last_had_workers = time.monotonic()
        while not ready():
            if self.client.status != "running":
                raise WatermarkError(f"The scheduler at {self.address} has gone. Run the command again to resume.")
            if self.client.nthreads():
                last_had_workers = time.monotonic()
            elif time.monotonic() - last_had_workers > NO_WORKERS_SECONDS:
                raise WatermarkError(
                    f"The scheduler at {self.address} has no workers. Start some (dask worker {self.address}), and run "
                    "the command again."
                )
            time.sleep(0.01)


@dataclass(frozen=True)
class _Remote:
    """The future of a batch that was sent to the cluster."""

    cluster: _Cluster
    future: Any

    def done(self) -> bool:
        return self.future.done()

    def result(self) -> list[dict[str, Any]]:
        # Dask's own `result` could block for ever if the worker that holds a finished batch dies, so poll instead.
        client = self.cluster.client
        fetched = asyncio.run_coroutine_threadsafe(self._fetch(), client.loop.asyncio_loop)
        self.cluster.wait(lambda: bool(wait([fetched], 0.25).done))
        return fetched.result()

    async def _fetch(self) -> list[dict[str, Any]]:
        return await self.future


def _same(spec: DetectorSpec) -> DetectorSpec:
    return spec
