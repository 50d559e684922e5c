"""Transactions on SQLite or PostgreSQL."""

import logging
import threading
import time
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from sqlalchemy import Connection, Table, exc, func, select
from sqlalchemy.dialects import postgresql, sqlite

from app.base.db.drivers import WAIT_SECONDS, may_pass, open_engine
from mixwell.errors import Unavailable

logger = logging.getLogger(__name__)

_HUNG_SECONDS = 5


class Database:
    """Pickling sends the address only, so a chunk can carry one to a worker."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.engine, self._urgent = open_engine(url), open_engine(url)
        self.is_sqlite = self.engine.dialect.name == "sqlite"
        self._write_lock = threading.Lock()
        self._urgent_since: dict[int, float] = {}
        self._listeners: dict[str, list[Callable[[], object]]] = defaultdict(list)

    def __reduce__(self) -> tuple[Callable[[str], "Database"], tuple[str]]:
        return _shared, (self.url,)

    @property
    def hung(self) -> bool:
        """Whether an urgent read is stuck. A frozen server keeps its sockets open, so no error says so."""
        return any(time.monotonic() - since > _HUNG_SECONDS for since in list(self._urgent_since.values()))

    @contextmanager
    def read(self, urgent: bool = False) -> Iterator[Connection]:
        """A transaction that sees one moment of the database, and is never committed.

        `urgent` work is what assignment depends on. It is quick, and has connections of its own.
        """
        with _translate_errors(), self._timed(urgent), self._connect(urgent) as conn:
            if self.is_sqlite:
                conn.exec_driver_sql("BEGIN")
            else:
                conn.execution_options(isolation_level="REPEATABLE READ")
            yield conn

    @contextmanager
    def write(self, urgent: bool = False) -> Iterator[Connection]:
        """A transaction that is committed unless it raises. Keep it short, and never nest two.

        SQLite runs one at a time. PostgreSQL runs many, so lock what you read with `with_for_update`.
        """
        topics: set[str] = set()
        callbacks: list[Callable[[], object]] = []
        with _translate_errors(), self._sqlite_write_lock(), self._connect(urgent) as conn:
            conn.info.update(topics=topics, callbacks=callbacks)
            if self.is_sqlite:
                conn.exec_driver_sql("BEGIN IMMEDIATE")
            yield conn
            conn.commit()
        for topic in topics:
            callbacks += self._listeners[topic]
        for callback in callbacks:
            callback()

    def listen(self, topic: str, listener: Callable[[], object]) -> None:
        """Call `listener` after each commit in this process that `announce`d the topic."""
        self._listeners[topic].append(listener)

    def close(self) -> None:
        self.engine.dispose()
        self._urgent.dispose()

    def _connect(self, urgent: bool) -> Connection:
        if not urgent and self.hung:
            raise Unavailable("The database is not answering. Try again shortly.")
        return (self._urgent if urgent else self.engine).connect()

    @contextmanager
    def _timed(self, urgent: bool) -> Iterator[None]:
        if urgent:
            self._urgent_since[threading.get_ident()] = time.monotonic()
        try:
            yield
        finally:
            self._urgent_since.pop(threading.get_ident(), None)

    @contextmanager
    def _sqlite_write_lock(self) -> Iterator[None]:
        # SQLite's own wait is a sleep and retry, in which the busy exposure log would starve other writers.
        if not self.is_sqlite:
            yield
            return
        if not self._write_lock.acquire(timeout=WAIT_SECONDS):
            raise Unavailable("The database is busy with a long write. Try again shortly.")
        try:
            yield
        finally:
            self._write_lock.release()


def announce(conn: Connection, topic: str) -> None:
    """Tell this process's listeners about a change, once the write transaction has committed."""
    conn.info["topics"].add(topic)


def after_commit(conn: Connection, callback: Callable[[], object]) -> None:
    conn.info["callbacks"].append(callback)


def serialize(conn: Connection, name: str) -> None:
    """Wait for other write transactions that gave this name to end. On SQLite they all wait already."""
    if conn.dialect.name != "sqlite":
        conn.execute(select(func.pg_advisory_xact_lock(zlib.crc32(name.encode()))))


def upsert(conn: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    """An INSERT that has `on_conflict_do_nothing` and `on_conflict_do_update`."""
    return sqlite.insert(table) if conn.dialect.name == "sqlite" else postgresql.insert(table)


@cache
def _shared(url: str) -> Database:
    return Database(url)


@contextmanager
def _translate_errors() -> Iterator[None]:
    try:
        yield
    except (exc.DBAPIError, exc.TimeoutError) as error:
        if isinstance(error, exc.DBAPIError) and not may_pass(error):
            raise
        cause = str(getattr(error, "orig", error)).partition("\n")[0]
        logger.debug("database error", exc_info=True)
        raise Unavailable(f"The database cannot be used ({cause}). Try again shortly.") from error
