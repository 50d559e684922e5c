"""The runner of jobs: chunks go to the pool, and each result is saved once."""

import pickle
import threading
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import case, select, update

from app.base.db.engine import Database, upsert
from app.base.jobs.leases import Lease
from app.base.jobs.pool import MAX_ATTEMPTS, Pool, PoolLost, PoolTask, WorkerDied
from app.base.jobs.tables import chunks, jobs
from mixwell.errors import MixwellError

T = TypeVar("T")
R = TypeVar("R")


class Interrupted(BaseException):
    """The job was cancelled, or is no longer this process's to drive. No handler should catch it."""


class DurableRunner:
    def __init__(self, db: Database, pool: Pool, lease: Lease) -> None:
        self._db, self._pool, self._lease = db, pool, lease
        self._step, self._progress = 0, 0.0
        self._interrupted, self._news = threading.Event(), threading.Event()

    def interrupt(self) -> None:
        self._interrupted.set()
        self._news.set()

    def map(self, chunk: Callable[[T], R], items: Sequence[T], *, until: float) -> list[R]:
        self._step += 1
        start = self._progress
        results, suspects = self._saved()
        waiting = deque(index for index in range(len(items)) if index not in results)
        flying: dict[int, PoolTask] = {}
        try:
            while waiting or flying:
                self._launch(lambda index: partial(chunk, items[index]), waiting, flying, suspects)
                if finished := self._collect(waiting, flying, suspects):
                    results |= {index: pickle.loads(result) for index, result in finished.items()}
                    self._save(finished, start + (until - start) * len(results) / len(items))
        finally:
            for task in flying.values():
                task.release()
        self._progress = max(start, until)
        return [results[index] for index in range(len(items))]

    def _launch(
        self,
        work: Callable[[int], Callable[[], Any]],
        waiting: deque[int],
        flying: dict[int, PoolTask],
        suspects: set[int],
    ) -> None:
        # Enough to keep every worker busy, and few enough that other jobs get their turn.
        while waiting and len(flying) < 2 * self._pool.workers:
            index, task = waiting[0], work(waiting[0])
            if index in suspects:
                task = partial(_counted, self._db, self._key(index), task)
            try:
                flying[index] = self._pool.submit(task)
            except PoolLost:
                return
            flying[waiting.popleft()].when_done(self._news.set)

    def _collect(
        self, waiting: deque[int], flying: dict[int, PoolTask], suspects: set[int]
    ) -> dict[int, bytes]:
        self._news.wait(0.2)
        self._news.clear()
        if self._interrupted.is_set():
            raise Interrupted
        finished = {}
        for index in [index for index, task in flying.items() if task.done]:
            try:
                finished[index] = flying.pop(index).result(lambda: not self._interrupted.is_set())
            except PoolLost:
                waiting.appendleft(index)
            except WorkerDied:
                suspects.add(index)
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
            if not conn.execute(update(jobs).where(self._lease.held).values(progress=rising)).rowcount:
                raise Interrupted
            insert = upsert(conn, chunks)
            conn.execute(
                insert.on_conflict_do_update(
                    index_elements=list(chunks.primary_key), set_={"result": insert.excluded.result}
                ),
                [{**self._key(index), "attempts": 0, "result": result} for index, result in finished.items()],
            )

    def _key(self, index: int) -> dict[str, Any]:
        return {"job_id": self._lease.job_id, "step": self._step, "item": index}


def _counted(db: Database, key: dict[str, Any], task: Callable[[], R]) -> R:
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
