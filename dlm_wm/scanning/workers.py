"""Where a scan's documents are read: in local processes, or on a Dask cluster."""

import asyncio
import logging
import multiprocessing
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ProcessPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from dlm_wm.detect.detector import Detector
from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.files.documents import Document
from dlm_wm.files.extras import extra
from dlm_wm.scanning.entries import Entry
from dlm_wm.scanning.processes import cores, follow_parent
from dlm_wm.scheme.key import Key
from dlm_wm.watermark import Watermark

Submit = Callable[[list[Document]], Any]  # returns a future of the documents' rows
PATIENCE = 15  # seconds for which a cluster may have no workers


@dataclass(frozen=True, eq=False)
class Recipe:
    """All that a worker needs to build the detector, the keys included."""

    keys: list[tuple[Key, str]]  # each with its tokenizer's name
    options: dict[str, Any] = field(repr=False)
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __hash__(self) -> int:
        return hash(self.name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and other.name == self.name


@lru_cache(maxsize=1)
def _detector(recipe: Recipe) -> Detector:
    first, *others = (Watermark(key, name) for key, name in recipe.keys)
    return first.detector(*others, **recipe.options)


def read_batch(recipe: Recipe, batch: list[Document]) -> list[dict[str, Any]]:
    return [Entry.of(_detector(recipe), document.read()).to_dict() for document in batch]


_local_recipe: list[Recipe] = []  # sent once to each process: it may hold a million names


def _start_process(recipe: Recipe) -> None:
    _local_recipe.append(recipe)
    follow_parent()


def _read_locally(batch: list[Document]) -> list[dict[str, Any]]:
    return read_batch(_local_recipe[0], batch)


@contextmanager
def local_workers(recipe: Recipe, count: int | None) -> Iterator[tuple[Submit, int]]:
    count = count or cores()
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_process, (recipe,))
    try:
        yield (lambda batch: pool.submit(_read_locally, batch)), count
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def dask_workers(recipe: Recipe, address: str) -> Iterator[tuple[Submit, int]]:
    distributed = extra("distributed", "dask")
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # it logs a traceback when the scheduler goes
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise WatermarkError(f"Cannot reach a Dask scheduler at {address}: {first_line(error)}. Check it.") from None
    with client:
        cluster = _Cluster(client, address)
        cluster.wait(lambda: bool(client.nthreads()))
        # A task's result, unlike scattered data, is made again if its worker dies.
        shared = client.submit(_same, recipe, pure=False)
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
    client: Any
    address: str

    def wait(self, ready: Callable[[], bool]) -> None:
        """Dask itself would wait for ever for a worker to come."""
        manned = time.monotonic()
        while not ready():
            if self.client.status != "running":
                raise WatermarkError(f"The scheduler at {self.address} has gone. Run the command again to resume.")
            if self.client.nthreads():
                manned = time.monotonic()
            elif time.monotonic() - manned > PATIENCE:
                raise WatermarkError(
                    f"The scheduler at {self.address} has no workers. Start some (dask worker {self.address}), and run "
                    "the command again."
                )
            time.sleep(0.01)


@dataclass(frozen=True)
class _Remote:
    cluster: _Cluster
    future: Any

    def done(self) -> bool:
        return self.future.done()

    def result(self) -> list[dict[str, Any]]:
        # Fetching has no timeout, and waits again if a finished batch is lost with its worker.
        client = self.cluster.client
        fetched = asyncio.run_coroutine_threadsafe(self._fetch(), client.loop.asyncio_loop)
        self.cluster.wait(lambda: bool(wait([fetched], 0.25).done))
        return fetched.result()

    async def _fetch(self) -> list[dict[str, Any]]:
        return await self.future


def _same(recipe: Recipe) -> Recipe:
    return recipe
