"""Group commit: the exposures that arrive during one commit share the next."""

import asyncio
import logging
from concurrent.futures import ThreadPoolExecutor

from prometheus_client import Counter

from app.base.db.engine import Database
from app.base.settings import Settings
from app.serving.events.store import ExposureBatch, write_exposures
from mixwell.errors import Unavailable

logger = logging.getLogger(__name__)

_EXPOSURES = Counter("mixwell_exposures", "Exposures from assignment, by what became of them.", ["fate"])


class ExposureLog:
    """Used from the event loop only. One thread does the writing."""

    def __init__(self, db: Database, settings: Settings) -> None:
        self._db = db
        self._timeout, self._limit = settings.log_timeout_seconds, settings.max_waiting_exposures
        self._thread = ThreadPoolExecutor(1, "exposure-log")
        self._batch = ExposureBatch()
        self._waiters: list[asyncio.Future[bool]] = []
        self._writer: asyncio.Task[None] | None = None
        self._overdue = self._failing = False

    @property
    def healthy(self) -> bool:
        """False from a commit that failed or hangs until the next one that succeeds."""
        return not (self._overdue or self._failing)

    def open_batch(self, units: int) -> ExposureBatch | None:
        """The batch to add to before awaiting `committed`, or None if there is no room in it."""
        if len(self._batch) + units <= self._limit:
            return self._batch
        _EXPOSURES.labels("refused").inc(units)
        return None

    async def committed(self) -> bool:
        """Whether the open batch reached the database in time. False may still be followed by its commit."""
        self._writer = self._writer or asyncio.create_task(self._write_all())
        if self._overdue:
            return False
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.append(waiter)
        return bool(await waiter)

    async def close(self) -> None:
        if self._writer is not None:
            await asyncio.wait([self._writer], timeout=5 * self._timeout)
        self._thread.shutdown(wait=False)

    async def _write_all(self) -> None:
        loop = asyncio.get_running_loop()
        while self._batch or self._waiters:
            batch, waiters = self._batch, self._waiters
            self._batch, self._waiters = ExposureBatch(), []
            timer = loop.call_later(self._timeout, self._give_up, waiters)
            written = await loop.run_in_executor(self._thread, self._write, batch)
            timer.cancel()
            self._overdue = False
            _answer(waiters, written)
        self._writer = None

    def _give_up(self, waiters: list[asyncio.Future[bool]]) -> None:
        """Answer "not logged" to this commit's callers and those behind them, as the database is hanging."""
        self._overdue = True
        _answer(waiters, False)
        _answer(self._waiters, False)

    def _write(self, batch: ExposureBatch) -> bool:
        try:
            with self._db.write(urgent=True) as conn:
                write_exposures(conn, batch)
        except Exception as error:  # callers get their arms whatever the error
            if not self._failing:
                logger.error(
                    "exposures are not being logged: %s", error, exc_info=not isinstance(error, Unavailable)
                )
            self._failing = True
        else:
            if self._failing:
                logger.warning("exposures are being logged again")
            self._failing = False
        _EXPOSURES.labels("failed" if self._failing else "logged").inc(len(batch.rows))
        return not self._failing


def _answer(waiters: list[asyncio.Future[bool]], written: bool) -> None:
    for waiter in waiters:
        if not waiter.done():
            waiter.set_result(written)
