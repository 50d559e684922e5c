"""Exposures over time. Counting them scans the log, so it is done in the background, and seldom."""

import threading
import time
from collections import OrderedDict
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from datetime import datetime, timedelta

from sqlalchemy import BigInteger, Connection, func, literal_column, select, type_coerce

from app.base.db.columns import from_micros
from app.base.db.engine import Database
from app.experiments.service import Experiment
from app.serving.events import store
from app.serving.events.tables import exposures

_STEPS = {"minute": 1, "10 minutes": 10, "hour": 60, "6 hours": 360, "day": 1440, "week": 10_080}
_MINUTE = 60_000_000
_MOST_BARS = 120
_PATIENCE_SECONDS = 2
_REST = 20  # times as long as a count took, so that an open page keeps the database at most 5% busy
_REMEMBERED = 256


@dataclass(frozen=True)
class Activity:
    step_name: str
    starts: list[datetime]  # of the periods that had an exposure
    counts: list[list[int]]  # for each period, each arm's units

    @property
    def step(self) -> timedelta:
        return timedelta(minutes=_STEPS[self.step_name])

    @property
    def units(self) -> int:
        return sum(map(sum, self.counts))


def count(conn: Connection, experiment: Experiment) -> Activity:
    own = (exposures.c.series_id == experiment.series_id, exposures.c.experiment_id == experiment.id)
    micros = type_coerce(exposures.c.exposed_at, BigInteger)
    first, last = conn.execute(select(func.min(micros), func.max(micros)).where(*own)).one()
    if first is None:
        return Activity("minute", [], [])
    fitting = (name for name, minutes in _STEPS.items() if last - first <= _MOST_BARS * minutes * _MINUTE)
    name = next(fitting, "week")
    width = _STEPS[name] * _MINUTE
    period = micros // literal_column(str(width), BigInteger)  # a literal, for PostgreSQL to group by
    query = select(period, exposures.c.arm, func.count()).where(*own).group_by(period, exposures.c.arm)
    periods: dict[int, list[int]] = {}
    for index, arm, units in conn.execute(query.order_by(period)):
        periods.setdefault(index, [0] * len(experiment.arms))[arm] = units
    return Activity(name, [from_micros(index * width) for index in periods], list(periods.values()))


@dataclass
class _Entry:
    activity: Activity | None = None
    version: int | None = None  # of the log, when it was counted
    rests_until: float = 0
    counting: Future[None] | None = None


class Counter:
    """One count at a time for the whole process, however many pages are open."""

    def __init__(self) -> None:
        self._entries: OrderedDict[tuple[str, int], _Entry] = OrderedDict()
        self._lock = threading.Lock()
        self._thread = ThreadPoolExecutor(1, "activity")

    def latest(self, db: Database, experiment: Experiment) -> Activity | None:
        """The last count, or None while the first is still running."""
        with db.read() as conn:
            version = store.version(conn, experiment.series_id)
        with self._lock:
            entry = self._entry((db.url, experiment.id))
            idle = entry.counting is None or entry.counting.done()
            due = idle and entry.version != version and time.monotonic() >= entry.rests_until
            if due:
                entry.counting = self._thread.submit(self._count, db, experiment, entry, version)
        if (
            entry.counting
            and (due or entry.activity is None)
            and wait([entry.counting], _PATIENCE_SECONDS).done
        ):
            entry.counting.result()  # raises what the count raised
        return entry.activity

    def _entry(self, key: tuple[str, int]) -> _Entry:
        self._entries[key] = entry = self._entries.pop(key, _Entry())
        if len(self._entries) > _REMEMBERED:
            self._entries.popitem(last=False)
        return entry

    @staticmethod
    def _count(db: Database, experiment: Experiment, entry: _Entry, version: int) -> None:
        started = time.monotonic()
        with db.read() as conn:
            entry.activity = count(conn, experiment)
        ended = time.monotonic()
        entry.version, entry.rests_until = version, ended + _REST * (ended - started)
