"""Drives jobs from inside an API process: each one's handler runs on a thread, and its chunks on the pool.

A lease decides which process drives a job, and every write by a driver is conditional on its lease.
"""

import logging
import pickle
import secrets
import shutil
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import orjson
from prometheus_client import Counter
from pydantic import BaseModel
from sqlalchemy import ColumnElement, Connection, and_, case, delete, or_, select, update

from app.base.db.columns import now
from app.base.db.engine import Database, upsert
from app.base.jobs import service
from app.base.jobs.pool import MAX_ATTEMPTS, Pool, PoolLost, PoolTask, WorkerDied
from app.base.jobs.schemas import State
from app.base.jobs.tables import chunks, jobs
from app.base.periodic import Periodic
from app.base.runtime import Runtime
from mixwell import __version__
from mixwell.errors import MixwellError, Unavailable
from mixwell.method.runner import Runner

logger = logging.getLogger(__name__)

T = TypeVar("T")
R = TypeVar("R")

_MAX_DRIVERS = 10
_ENDED = Counter("mixwell_jobs_ended", "Jobs that succeeded or failed.", ["kind", "state"])


@dataclass(frozen=True)
class JobContext:
    """What a handler gets. It may be run again from the top, so what it writes must be safe to repeat."""

    id: str
    request: dict[str, Any]
    runtime: Runtime
    runner: Runner
    folder: Path  # seen by the workers, kept across restarts, and removed when the job ends


Handler = Callable[[JobContext], BaseModel | Mapping[str, Any]]


def job_folders(runtime: Runtime) -> Path:
    return runtime.settings.data_dir / "jobs"


@contextmanager
def drive_jobs(runtime: Runtime, handlers: Mapping[str, Handler]) -> Iterator[None]:
    driver = _Driver(runtime, handlers)
    try:
        with Periodic("jobs", min(0.5, runtime.settings.lease_seconds / 4), driver.step) as loop:
            runtime.db.listen(service.TOPIC, loop.wake)
            yield
    finally:
        driver.hand_back()


@dataclass(frozen=True)
class _Lease:
    job_id: str
    token: str
    kind: str
    request: dict[str, Any]

    @property
    def held(self) -> ColumnElement[bool]:
        return and_(jobs.c.id == self.job_id, jobs.c.lease == self.token)

    def update(self, conn: Connection, **values: Any) -> bool:
        """Change the job's row if the lease is still held. Returns whether it is."""
        return bool(conn.execute(update(jobs).where(self.held).values(values)).rowcount)


def _unleased() -> ColumnElement[bool]:
    return or_(jobs.c.state == "queued", and_(jobs.c.state == "running", jobs.c.lease_until < now()))


def _take_lease(conn: Connection, seconds: float) -> _Lease | None:
    """Lease the oldest job that is queued, or whose driver has gone quiet."""
    oldest = select(jobs).where(_unleased()).order_by(jobs.c.created_at).limit(1)
    job = conn.execute(oldest.with_for_update(skip_locked=True)).first()
    if job is None:
        return None
    if job.attempts >= _MAX_DRIVERS:
        error = f"The server or its database failed {job.attempts} times during this job. See its log."
        service.end(conn, job.id, "failed", error=error)
        return None
    if job.release != __version__:  # another release may have split the work differently
        conn.execute(delete(chunks).where(chunks.c.job_id == job.id))
    lease = _Lease(job.id, secrets.token_hex(8), job.kind, job.request)
    taken = {"state": "running", "lease": lease.token, "attempts": job.attempts + 1, "release": __version__}
    conn.execute(update(jobs).where(jobs.c.id == job.id).values(taken))
    lease.update(conn, lease_until=now() + timedelta(seconds=seconds))
    return lease


class _Driver:
    def __init__(self, runtime: Runtime, handlers: Mapping[str, Handler]) -> None:
        self._runtime, self._db, self._handlers = runtime, runtime.db, handlers
        self._seconds = runtime.settings.lease_seconds
        self._running: dict[str, tuple[_Lease, _DurableRunner]] = {}
        self._renewed = 0.0

    def step(self) -> None:
        with self._db.read() as conn:
            for lease, runner in list(self._running.values()):
                if conn.scalar(select(jobs.c.id).where(lease.held)) is None:
                    runner.interrupt()
            free = conn.scalar(select(jobs.c.id).where(_unleased()).limit(1)) is not None
        if self._running and time.monotonic() - self._renewed > self._seconds / 4:
            with self._db.write() as conn:
                for lease, _ in list(self._running.values()):
                    lease.update(conn, lease_until=now() + timedelta(seconds=self._seconds))
            self._renewed = time.monotonic()
        # With no workers in reach, leave the job to a process that has some.
        while (
            free
            and self._runtime.pool.workers
            and len(self._running) < self._runtime.settings.max_running_jobs
        ):
            free = self._start_one()

    def hand_back(self) -> None:
        """Queue this process's jobs again, so that any other can resume them from their saved chunks."""
        for lease, runner in list(self._running.values()):
            runner.interrupt()
            with suppress(Unavailable), self._db.write() as conn:  # failing that, the lease runs out
                lease.update(conn, state="queued", lease=None, attempts=jobs.c.attempts - 1)

    def _start_one(self) -> bool:
        with self._db.write() as conn:
            lease = _take_lease(conn, self._seconds)
        if lease is not None:
            runner = _DurableRunner(self._db, self._runtime.pool, lease)
            self._running[lease.token] = lease, runner
            threading.Thread(target=self._drive, args=(lease, runner), name=lease.job_id, daemon=True).start()
        return lease is not None

    def _drive(self, lease: _Lease, runner: "_DurableRunner") -> None:
        folder = job_folders(self._runtime) / lease.job_id
        try:
            # Files that another release left are not read, any more than its chunks are.
            context = JobContext(lease.job_id, lease.request, self._runtime, runner, folder / __version__)
            state, fields = self._run(context, lease)
            del self._running[lease.token]  # first, so that the next job can start when this one ends
            with self._db.write() as conn:
                ended = service.end(conn, lease.job_id, state, lease.held, **fields)
            if ended:
                _ENDED.labels(lease.kind, state).inc()
                shutil.rmtree(folder, ignore_errors=True)
        except _Interrupted:
            logger.info("job interrupted", extra={"fields": {"job_id": lease.job_id}})
        except Unavailable as error:
            logger.warning(
                "job paused until its lease ends: %s", error, extra={"fields": {"job_id": lease.job_id}}
            )
        finally:
            self._running.pop(lease.token, None)

    def _run(self, context: JobContext, lease: _Lease) -> tuple[State, dict[str, Any]]:
        try:
            context.folder.mkdir(parents=True, exist_ok=True)
            return "succeeded", {"result": _to_json(self._handlers[lease.kind](context)), "progress": 1.0}
        except Unavailable:
            raise
        except MixwellError as error:
            return "failed", {"error": error.message}
        except Exception:
            logger.exception("job failed", extra={"fields": {"job_id": context.id}})
            return "failed", {"error": f"The job failed. The server's log has the cause under {context.id}."}


def _to_json(result: BaseModel | Mapping[str, Any]) -> Any:
    """The result as JSON values. Both encoders write NaN and infinity as null."""
    if isinstance(result, BaseModel):
        return orjson.loads(result.model_dump_json(by_alias=True))
    return orjson.loads(orjson.dumps(result, option=orjson.OPT_SERIALIZE_NUMPY))


class _Interrupted(BaseException):
    """The job was cancelled, or is no longer this process's to drive. No handler should catch it."""


class _DurableRunner:
    """Sends a job's chunks to the pool, and saves each result once."""

    def __init__(self, db: Database, pool: Pool, lease: _Lease) -> None:
        self._db, self._pool, self._lease = db, pool, lease
        self._step, self._progress = 0, 0.0
        self._interrupted, self._changed = threading.Event(), threading.Event()

    def interrupt(self) -> None:
        self._interrupted.set()
        self._changed.set()

    def map(self, chunk: Callable[[T], R], items: Sequence[T], *, until: float) -> list[R]:
        self._step += 1
        start = self._progress
        results, lost = self._saved()
        waiting = deque(index for index in range(len(items)) if index not in results)
        running: dict[int, PoolTask] = {}
        try:
            while waiting or running:
                self._launch(lambda index: partial(chunk, items[index]), waiting, running, lost)
                if finished := self._collect(waiting, running, lost):
                    results |= {index: pickle.loads(result) for index, result in finished.items()}
                    self._save(finished, start + (until - start) * len(results) / len(items))
        finally:
            for task in running.values():
                task.release()
        self._progress = max(start, until)
        return [results[index] for index in range(len(items))]

    def _launch(
        self,
        work: Callable[[int], Callable[[], Any]],
        waiting: deque[int],
        running: dict[int, PoolTask],
        lost: set[int],
    ) -> None:
        # Enough to keep every worker busy, and few enough that other jobs get their turn.
        while waiting and len(running) < 2 * self._pool.workers:
            index, task = waiting[0], work(waiting[0])
            if index in lost:
                task = partial(_count_attempt, self._db, self._key(index), task)
            try:
                running[index] = self._pool.submit(task)
            except PoolLost:
                return
            running[waiting.popleft()].when_done(self._changed.set)

    def _collect(self, waiting: deque[int], running: dict[int, PoolTask], lost: set[int]) -> dict[int, bytes]:
        self._changed.wait(0.2)
        self._changed.clear()
        if self._interrupted.is_set():
            raise _Interrupted
        finished = {}
        for index in [index for index, task in running.items() if task.done]:
            try:
                finished[index] = running.pop(index).result(lambda: not self._interrupted.is_set())
            except PoolLost:
                waiting.appendleft(index)
            except WorkerDied:
                lost.add(index)
                waiting.appendleft(index)
        return finished

    def _saved(self) -> tuple[dict[int, Any], set[int]]:
        """This step's results from an earlier driver, and the chunks that were lost with a worker."""
        query = select(chunks).where(chunks.c.job_id == self._lease.job_id, chunks.c.step == self._step)
        with self._db.read() as conn:
            rows = conn.execute(query).all()
        results = {row.item: pickle.loads(row.result) for row in rows if row.result is not None}
        return results, {row.item for row in rows if row.result is None}

    def _save(self, finished: dict[int, bytes], progress: float) -> None:
        progress = min(progress, 1.0)
        rising = case((jobs.c.progress < progress, progress), else_=jobs.c.progress)
        with self._db.write() as conn:
            if not self._lease.update(conn, progress=rising):
                raise _Interrupted
            insert = upsert(conn, chunks)
            conn.execute(
                insert.on_conflict_do_update(
                    index_elements=list(chunks.primary_key), set_={"result": insert.excluded.result}
                ),
                [{**self._key(index), "attempts": 0, "result": result} for index, result in finished.items()],
            )

    def _key(self, index: int) -> dict[str, Any]:
        return {"job_id": self._lease.job_id, "step": self._step, "item": index}


def _count_attempt(db: Database, key: dict[str, Any], task: Callable[[], R]) -> R:
    """Count an attempt as it starts, on the worker.

    Dask blames a death on every task that the worker held. Counting starts spares those that only waited.
    """
    with db.write() as conn:
        count = upsert(conn, chunks).values(**key, attempts=1)
        count = count.on_conflict_do_update(
            index_elements=list(chunks.primary_key), set_={"attempts": chunks.c.attempts + 1}
        )
        attempts = conn.execute(count.returning(chunks.c.attempts)).scalar_one()
    if attempts > MAX_ATTEMPTS:
        raise MixwellError(
            "A part of this job stopped its worker at every try, most likely by running out of "
            "memory. Ask for less work, or give the workers more memory."
        )
    return task()
