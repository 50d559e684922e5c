"""Group commit: the exposures that arrive during one commit share the next."""

import asyncio
import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

from prometheus_client import Counter

from app.base.db.engine import Database
from app.base.settings import Settings
from app.serving.events.store import ExposedUnits, ExposureBatch, write_exposures
from mixwell.errors import Unavailable

logger = logging.getLogger(__name__)

_EXPOSURES = Counter("mixwell_exposures", "Exposures from assignment, by what became of them.", ["fate"])

_MOST_FAILED_COMMITS = 64  # for one batch; past that, the fault is not in a few entries

_Waiter = tuple["asyncio.Future[bool]", range]  # with its entries' places in the batch


class ExposureLog:
    """Used from the event loop only. One thread does the writing."""

    def __init__(self, db: Database, settings: Settings) -> None:
        self._db = db
        self._timeout, self._limit = settings.log_timeout_seconds, settings.max_waiting_exposures
        self._thread = ThreadPoolExecutor(1, "exposure-log")
        self._batch = ExposureBatch()
        self._waiters: list[_Waiter] = []
        self._opened_at = 0
        self._writer: asyncio.Task[None] | None = None
        self._overdue = self._failing = False

    @property
    def healthy(self) -> bool:
        """False from a commit that failed or hangs until the next one that succeeds."""
        return not (self._overdue or self._failing)

    def open_batch(self, units: int) -> ExposureBatch | None:
        """The batch to add to before awaiting `committed`, or None if there is no room in it."""
        if self._batch.units + units <= self._limit:
            self._opened_at = len(self._batch.entries)
            return self._batch
        _EXPOSURES.labels("refused").inc(units)
        return None

    async def committed(self) -> bool:
        """Whether the open batch reached the database in time. False may still be followed by its commit."""
        self._writer = self._writer or asyncio.create_task(self._write_all())
        if self._overdue:
            return False
        waiter = asyncio.get_running_loop().create_future()
        self._waiters.append((waiter, range(self._opened_at, len(self._batch.entries))))
        return bool(await waiter)

    async def close(self) -> None:
        if self._writer is not None:
            await asyncio.wait([self._writer], timeout=5 * self._timeout)
        self._thread.shutdown(wait=False)

    async def _write_all(self) -> None:
        loop = asyncio.get_running_loop()
        while self._batch.entries or self._waiters:
            batch, waiters = self._batch, self._waiters
            self._batch, self._waiters = ExposureBatch(), []
            timer = loop.call_later(self._timeout, self._give_up, waiters)
            lost = await loop.run_in_executor(self._thread, self._write, batch.entries)
            timer.cancel()
            self._overdue = False
            _answer(waiters, lost)
        self._writer = None

    def _give_up(self, waiters: list[_Waiter]) -> None:
        """Answer "not logged" to this commit's callers and those behind them, as the database is hanging."""
        self._overdue = True
        for waiter, _ in waiters + self._waiters:
            if not waiter.done():
                waiter.set_result(False)

    def _write(self, entries: Sequence[ExposedUnits]) -> set[int]:
        """Returns the places of the entries that were not stored."""
        errors: list[Exception] = []
        lost = self._store(entries, range(len(entries)), errors)
        failing = bool(lost) and len(lost) == len(entries)
        if errors and not self._failing:
            cause = None if isinstance(errors[-1], Unavailable) else errors[-1]
            logger.error("exposures are not being logged: %s", errors[-1], exc_info=cause)
        elif self._failing and not failing:
            logger.warning("exposures are being logged again")
        self._failing = failing
        failed = sum(len(entries[place].unit_ids) for place in lost)
        _EXPOSURES.labels("failed").inc(failed)
        _EXPOSURES.labels("logged").inc(sum(len(entry.unit_ids) for entry in entries) - failed)
        return lost

    def _store(self, entries: Sequence[ExposedUnits], places: range, errors: list[Exception]) -> set[int]:
        """If the database refuses the entries, store each half apart, so that only the culprit is lost."""
        try:
            with self._db.write(urgent=True) as conn:
                write_exposures(conn, entries[places.start : places.stop])
            return set()
        except Exception as error:  # callers get their arms whatever the error
            errors.append(error)
        if len(places) < 2 or isinstance(errors[-1], Unavailable) or len(errors) > _MOST_FAILED_COMMITS:
            return set(places)
        half = len(places) // 2
        return self._store(entries, places[:half], errors) | self._store(entries, places[half:], errors)


def _answer(waiters: list[_Waiter], lost: set[int]) -> None:
    for waiter, places in waiters:
        if not waiter.done():
            waiter.set_result(not lost or lost.isdisjoint(places))
