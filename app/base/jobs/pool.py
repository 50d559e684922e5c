"""This process's connection to the Dask workers."""

import logging
import pickle
import secrets
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import cloudpickle

from app.base.jobs.tls import security
from app.base.logs import capture_logger
from app.base.settings import Settings
from mixwell.errors import Invalid, MixwellError, Overloaded, Unavailable

if TYPE_CHECKING:
    from distributed import Client, Future

logger = logging.getLogger(__name__)

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

MAX_ATTEMPTS = 3
_MAX_WAITING = 24  # each holds one of the 40 threads that all routes share
_START_SECONDS = 60
_CONNECT_SECONDS = 2
_FETCH_SECONDS = 60


class WorkerDied(Exception):
    """The worker that held the task went away; the task may or may not be why."""


class PoolLost(Exception):
    """The scheduler went away, and its tasks with it."""


class Pool:
    """`maintain` must be called now and then: it connects, and reconnects after a loss."""

    def __init__(self, settings: Settings) -> None:
        if settings.scheduler is None:  # given no address, Dask would start a cluster of its own
            raise Invalid("MIXWELL_SCHEDULER is not set: start the API with `mixwell serve`.")
        self._address, self._certificate = settings.scheduler, settings.certificate
        self._client: Client | None = None
        self._has_workers = threading.Event()
        self._wait_slots = threading.BoundedSemaphore(_MAX_WAITING)
        self.workers = 0

    def maintain(self) -> None:
        try:
            if self._client is None:
                self._client = self._connect()
            scheduler = self._client.scheduler
            if scheduler is None or self._client.status != "running":
                raise OSError("the scheduler has gone")
            self.workers = len(self._client.sync(scheduler.ncores, callback_timeout=10))
        except (OSError, CancelledError, RuntimeError) as error:
            logger.debug("no connection to the pool: %s", error)
            self.close()
        (self._has_workers.set if self.workers else self._has_workers.clear)()

    def close(self) -> None:
        client, self._client, self.workers = self._client, None, 0
        if client is not None:
            with suppress(OSError, CancelledError):
                client.close(timeout=_CONNECT_SECONDS)

    def submit(self, task: Callable[[], object], priority: int = 0) -> "PoolTask":
        client = self._client
        if client is None or client.status != "running":
            raise PoolLost
        # Bytes go both ways, so the scheduler imports nothing of ours and results are ready to store.
        payload = cloudpickle.dumps(task)
        try:
            key = f"chunk-{secrets.token_hex(8)}-0"  # Dask would merge tasks with equal keys
            return PoolTask(client.submit(_execute, payload, key=key, priority=priority))
        except Exception as error:  # a client that is closing raises plain Exception
            raise PoolLost from error

    def call(self, function: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
        """Run one function on a worker, ahead of waiting jobs, while a request waits. It may run twice."""
        with self._wait_slot():
            return self._run(partial(function, *args, **kwargs))

    def map(self, chunk: Callable[[T], R], items: Sequence[T], *, until: float) -> list[R]:
        """The runner of a request that waits: no progress is reported, and nothing is saved for a restart."""
        with self._wait_slot(), ThreadPoolExecutor(max(self.workers, 1)) as threads:
            return list(threads.map(self._run, [partial(chunk, item) for item in items]))

    @contextmanager
    def _wait_slot(self) -> Iterator[None]:
        if not self._wait_slots.acquire(blocking=False):
            raise Overloaded(f"{_MAX_WAITING} requests are waiting for the workers. Try again shortly.")
        try:
            yield
        finally:
            self._wait_slots.release()

    def _run(self, function: Callable[[], R]) -> R:
        has_workers = partial(self._has_workers.wait, _START_SECONDS)
        for _ in range(MAX_ATTEMPTS):
            if not has_workers():
                raise Unavailable(
                    "No worker is in reach. Check that workers are running, and that the scheduler can reach "
                    "their ports: their logs say if it cannot."
                )
            try:
                result: R = pickle.loads(self.submit(function, priority=10).result(has_workers))
                return result
            except WorkerDied:
                continue
            except PoolLost:
                time.sleep(1)
        raise Unavailable("A worker died at every try. Check the workers' memory, then try again.")

    def _connect(self) -> "Client":
        from distributed import Client  # a second of importing that assignment need not wait for

        capture_logger("distributed")
        tls = security(self._certificate)
        return Client(self._address, security=tls, timeout=_CONNECT_SECONDS, set_as_default=False)


class PoolTask:
    """A function on its way through the pool."""

    def __init__(self, future: "Future[tuple[bool, Any]]") -> None:
        self._future = future

    @property
    def done(self) -> bool:
        return bool(self._future.done() or self._future.client.status != "running")

    def when_done(self, callback: Callable[[], object]) -> None:
        self._future.add_done_callback(lambda _: callback())

    def result(self, keep_waiting: Callable[[], bool]) -> bytes:
        """The pickled result. Raises what the function raised, WorkerDied or PoolLost."""
        from distributed import KilledWorker

        while self._future.client.status == "running":
            finished = self._future.status == "finished"
            try:
                succeeded, value = self._future.result(timeout=_FETCH_SECONDS if finished else 1)
            except TimeoutError:
                if finished:
                    raise Unavailable(
                        "A worker's result did not arrive. Check that the scheduler can reach its port."
                    ) from None
                if keep_waiting():
                    continue
                break
            except KilledWorker:
                raise WorkerDied from None
            except Exception as error:  # the function's own errors come back as values
                if self._future.status == "error":
                    raise RuntimeError("A worker could not start the task. Is it this release?") from error
                raise PoolLost from error
            if succeeded:
                return bytes(value)
            raise value
        raise PoolLost

    def release(self) -> None:
        """Drop the result, or the task if it has not started. Dask cannot stop running code."""
        self._future.release()


def _execute(payload: bytes) -> tuple[bool, Any]:
    try:
        return True, cloudpickle.dumps(pickle.loads(payload)())
    except MixwellError as error:
        return False, error
    except BaseException:  # as text, since not every exception can be pickled
        return False, RuntimeError(f"A worker raised:\n{traceback.format_exc()}")
