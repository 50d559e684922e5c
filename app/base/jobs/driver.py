"""Drives jobs from inside an API process: each one's handler runs on a thread, and its chunks on the pool."""

import logging
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson
from prometheus_client import Counter
from pydantic import BaseModel

from app.base.jobs import leases, service
from app.base.jobs.leases import Lease
from app.base.jobs.runner import DurableRunner, Interrupted
from app.base.jobs.schemas import State
from app.base.periodic import Periodic
from app.base.runtime import Runtime
from mixwell.errors import MixwellError, Unavailable
from mixwell.method.runner import Runner

logger = logging.getLogger(__name__)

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


class _Driver:
    def __init__(self, runtime: Runtime, handlers: Mapping[str, Handler]) -> None:
        self._runtime, self._db, self._handlers = runtime, runtime.db, handlers
        self._seconds = runtime.settings.lease_seconds
        self._running: dict[str, tuple[Lease, DurableRunner]] = {}
        self._renewed = 0.0

    def step(self) -> None:
        with self._db.read() as conn:
            for lease, runner in list(self._running.values()):
                if not leases.is_held(conn, lease):
                    runner.interrupt()
            free = leases.any_free(conn)
        if self._running and time.monotonic() - self._renewed > self._seconds / 4:
            with self._db.write() as conn:
                for lease, _ in list(self._running.values()):
                    leases.renew(conn, lease, self._seconds)
            self._renewed = time.monotonic()
        # With no workers in reach, leave the job to a process that has some.
        while (
            free
            and self._runtime.pool.workers
            and len(self._running) < self._runtime.settings.max_running_jobs
        ):
            free = self._start_one()

    def hand_back(self) -> None:
        for lease, runner in list(self._running.values()):
            runner.interrupt()
            with suppress(Unavailable), self._db.write() as conn:  # failing that, the lease runs out
                leases.hand_back(conn, lease)

    def _start_one(self) -> bool:
        with self._db.write() as conn:
            lease = leases.take(conn, self._seconds)
        if lease is not None:
            runner = DurableRunner(self._db, self._runtime.pool, lease)
            self._running[lease.token] = lease, runner
            threading.Thread(target=self._drive, args=(lease, runner), name=lease.job_id, daemon=True).start()
        return lease is not None

    def _drive(self, lease: Lease, runner: DurableRunner) -> None:
        folder = job_folders(self._runtime) / lease.job_id
        try:
            state, fields = self._run(
                JobContext(lease.job_id, lease.request, self._runtime, runner, folder), lease
            )
            del self._running[
                lease.token
            ]  # first, so that the next job can start when this one's end is announced
            with self._db.write() as conn:
                ended = service.end(conn, lease.job_id, state, lease.held, **fields)
            if ended:
                _ENDED.labels(lease.kind, state).inc()
                shutil.rmtree(folder, ignore_errors=True)
        except Interrupted:
            logger.info("job interrupted", extra={"fields": {"job_id": lease.job_id}})
        except Unavailable as error:
            logger.warning(
                "job paused until its lease ends: %s", error, extra={"fields": {"job_id": lease.job_id}}
            )
        finally:
            self._running.pop(lease.token, None)

    def _run(self, context: JobContext, lease: Lease) -> tuple[State, dict[str, Any]]:
        try:
            context.folder.mkdir(parents=True, exist_ok=True)
            return "succeeded", {"result": _plain(self._handlers[lease.kind](context)), "progress": 1.0}
        except Unavailable:
            raise
        except MixwellError as error:
            return "failed", {"error": error.message}
        except Exception:
            logger.exception("job failed", extra={"fields": {"job_id": context.id}})
            return "failed", {"error": f"The job failed. The server's log has the cause under {context.id}."}


def _plain(result: BaseModel | Mapping[str, Any]) -> Any:
    """The result as JSON values. Both encoders write NaN and infinity as null."""
    if isinstance(result, BaseModel):
        return orjson.loads(result.model_dump_json(by_alias=True))
    return orjson.loads(orjson.dumps(result, option=orjson.OPT_SERIALIZE_NUMPY))
