"""A read-only session with a warehouse, with a deadline. Nothing that leaves this module holds its address.

SQLAlchemy connects and quotes, so any dialect that is installed works. The subclasses add what it has no
words for: read-only mode, cancelling, and each database's quickest way to send many rows.
"""

import logging
import math
import re
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from itertools import islice
from typing import Any, TypeVar

import duckdb
import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.engine.default import DefaultDialect

from mixwell.data.warehouse.query import Query, WarehouseFailed
from mixwell.errors import Invalid, MixwellError, quote_private

logger = logging.getLogger(__name__)

R = TypeVar("R")

_ROWS_PER_BATCH = 50_000
_CONNECT_SECONDS = 10
_GRACE_SECONDS = 2  # the warehouse's own deadline, which holds if this process dies, comes this much later
_DRIVERS = {"postgres": "postgresql", "mysql": "mysql+pymysql", "mariadb": "mariadb+pymysql"}
_REASONS = {
    "password|authenticat|access denied|role .* not exist": "it refused the user or the password",
    "refused": "the connection was refused",
    "timeout|timed out": "it did not answer in time",
    "resolve|not known|translate host": "its host's name is not known",
    "lock": "another program has locked its file",
    "not exist|unknown database|unable to open": "its database does not exist",
}


class Session:
    """Any database that SQLAlchemy knows. Its transaction is never committed."""

    dialect: sa.Dialect
    driver: Any  # the driver's own connection
    takes_one_statement = False  # whether the driver refuses a second statement in one call

    def __init__(self, url: sa.URL, seconds: float) -> None:
        self.url, self.seconds, self.stopped, self.is_open = url, seconds + _GRACE_SECONDS, False, False

    def open(self) -> None:
        self.engine = sa.create_engine(self.url, poolclass=sa.NullPool, connect_args=self.timeouts())
        self.conn = self.engine.connect().execution_options(no_parameters=True)
        self.dialect, self.driver = self.conn.dialect, self.conn.connection.driver_connection
        for statement in self.setup():
            self.conn.exec_driver_sql(statement)

    def timeouts(self) -> dict[str, Any]:
        return {}

    def setup(self) -> list[str]:
        return []

    def fetch(self, sql: str) -> tuple[list[str], list[tuple[Any, ...]]]:
        """The names and rows of a short result."""
        result = self.conn.exec_driver_sql(sql)
        return list(result.keys()), list(map(tuple, result))

    def stream(self, sql: str) -> Iterator[Sequence[pa.Array]]:
        """The columns of a long result, some rows at a time."""
        result = self.conn.exec_driver_sql(sql, execution_options={"stream_results": True})
        return map(columns_of_rows, result.partitions(_ROWS_PER_BATCH))

    def cancel(self) -> None:
        """Called from another thread."""
        if stop := getattr(self.driver, "interrupt", None) or getattr(self.driver, "cancel", None):
            stop()

    def close(self) -> None:
        self.conn.invalidate()  # closing politely would first read the rest of a result

    def name(self, column: str) -> str:
        return self._as_written(self.dialect.identifier_preparer.quote_identifier(column))

    def literal(self, text: str) -> str:
        return self._compiled(sa.literal(text))

    def number(self, sql: str) -> str:
        """A double, with NaN as NULL."""
        return self._compiled(sa.cast(sa.literal_column("VALUE_"), sa.Double)).replace("VALUE_", sql)

    def text(self, sql: str) -> str:
        """Text that equals only the same bytes."""
        return self._compiled(sa.cast(sa.literal_column("VALUE_"), sa.String)).replace("VALUE_", sql)

    def _compiled(self, clause: sa.ClauseElement) -> str:
        return self._as_written(
            str(clause.compile(dialect=self.dialect, compile_kwargs={"literal_binds": True}))
        )

    def _as_written(self, sql: str) -> str:
        """SQLAlchemy doubles % for drivers that fill in parameters, and there are none here."""
        return sql.replace("%%", "%") if self.dialect.paramstyle.endswith("format") else sql


class _SQLite(Session):
    def setup(self) -> list[str]:
        return ["PRAGMA query_only = ON"]

    def number(self, sql: str) -> str:
        """Any column may hold text, which a cast would make 0. As infinity it is refused."""
        return f"CASE WHEN typeof({sql}) IN ('text', 'blob') THEN 9e999 ELSE {super().number(sql)} END"


class _PostgreSQL(Session):
    def timeouts(self) -> dict[str, Any]:
        is_libpq = (
            self.url.get_driver_name().startswith("psycopg") and "connect_timeout" not in self.url.query
        )
        return {"connect_timeout": _CONNECT_SECONDS} if is_libpq else {}

    def setup(self) -> list[str]:
        self.takes_one_statement = self.dialect.driver == "psycopg"
        return [
            "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
            f"SET LOCAL statement_timeout = {min(math.ceil(self.seconds * 1000), 2**31 - 1)}",
        ]

    def fetch(self, sql: str) -> tuple[list[str], list[tuple[Any, ...]]]:
        if not self.takes_one_statement:
            return super().fetch(sql)
        with self.driver.cursor() as cursor:
            rows = list(cursor.stream(sql))
            return [column.name for column in cursor.description or ()], rows

    def stream(self, sql: str) -> Iterator[Sequence[pa.Array]]:
        """A named cursor, which SQLAlchemy would use, rules out a parallel plan."""
        if not self.takes_one_statement:
            return super().stream(sql)
        from psycopg import capabilities

        rows = self.driver.cursor().stream(sql, size=1000 if capabilities.has_stream_chunked() else 1)
        return map(columns_of_rows, iter(lambda: list(islice(rows, _ROWS_PER_BATCH)), []))

    def number(self, sql: str) -> str:
        return f"NULLIF(CAST({sql} AS DOUBLE PRECISION), 'NaN')"


class _MySQL(Session):
    def setup(self) -> list[str]:
        self.takes_one_statement = self.dialect.driver == "pymysql" and "client_flag" not in self.url.query
        self.id = int(self.conn.exec_driver_sql("SELECT CONNECTION_ID()").scalar_one())
        deadline = f"max_statement_time = {self.seconds}"
        if not getattr(self.dialect, "is_mariadb", False):
            deadline = f"max_execution_time = {math.ceil(self.seconds * 1000)}"
        return [
            f"SET SESSION time_zone = '+00:00', {deadline}",
            "SET SESSION TRANSACTION READ ONLY",  # for the session, since DDL would end a transaction
            "START TRANSACTION WITH CONSISTENT SNAPSHOT",
        ]

    def cancel(self) -> None:
        with self.engine.connect() as other:
            other.exec_driver_sql(f"KILL QUERY {self.id}")

    def text(self, sql: str) -> str:
        """The usual collations take 'a', 'A' and 'a ' to be one value."""
        return f"CAST(CONVERT({sql} USING utf8mb4) AS BINARY)"


class _ClickHouse(Session):
    takes_one_statement = True

    def setup(self) -> list[str]:
        known, self.id = self.driver.client.server_settings, secrets.token_hex(16)
        wanted = {"max_execution_time": math.ceil(self.seconds), "readonly": 1}
        # A user who is read-only already may change no setting.
        self.settings = {name: value for name, value in wanted.items() if not known[name].readonly}
        return []

    def fetch(self, sql: str) -> tuple[list[str], list[tuple[Any, ...]]]:
        result = self.driver.client.query(sql, settings=self._next_query())
        return list(result.column_names), list(map(tuple, result.result_rows))

    def stream(self, sql: str) -> Iterator[Sequence[pa.Array]]:
        with self.driver.client.query_arrow_stream(sql, settings=self._next_query()) as batches:
            yield from (batch.columns for batch in batches)

    def _next_query(self) -> dict[str, Any]:
        return self.settings | {"query_id": f"{self.id}-{secrets.token_hex(4)}"}

    def cancel(self) -> None:
        with self.engine.connect() as other:
            other.exec_driver_sql(f"KILL QUERY WHERE startsWith(query_id, '{self.id}')")

    def literal(self, text: str) -> str:
        return f"unhex('{text.encode().hex()}')"

    def number(self, sql: str) -> str:
        return f"if(isNaN(toFloat64({sql})), NULL, toFloat64({sql}))"

    def text(self, sql: str) -> str:
        return f"toString({sql})"


class _DuckDB(Session):
    """DuckDB's makers give it no SQLAlchemy dialect. The URL's parameters are its settings."""

    dialect, takes_one_statement = DefaultDialect(), True

    def open(self) -> None:
        config: dict[str, Any] = {
            "enable_external_access": False,
            "lock_configuration": True,
            **self.url.query,
        }
        path = self.url.database or ":memory:"
        self.driver = duckdb.connect(path, read_only=path != ":memory:", config=config)

    def fetch(self, sql: str) -> tuple[list[str], list[tuple[Any, ...]]]:
        rows = self._execute(sql).read_all()
        return rows.column_names, list(zip(*(column.to_pylist() for column in rows.columns), strict=True))

    def stream(self, sql: str) -> Iterator[Sequence[pa.Array]]:
        return (batch.columns for batch in self._execute(sql))

    def _execute(self, sql: str) -> pa.RecordBatchReader:
        if len(self.driver.extract_statements(sql)) != 1:
            raise Invalid("The query holds several statements. Give one SELECT.", "query")
        return self.driver.sql(sql).to_arrow_reader(5 * _ROWS_PER_BATCH)

    def close(self) -> None:
        self.driver.close()

    def number(self, sql: str) -> str:
        return f"NULLIF(CAST({sql} AS DOUBLE), 'NaN'::DOUBLE)"


_SESSIONS: dict[str, type[Session]] = {
    "postgresql": _PostgreSQL,
    "mysql": _MySQL,
    "mariadb": _MySQL,
    "clickhousedb": _ClickHouse,
    "duckdb": _DuckDB,
    "sqlite": _SQLite,
}


def columns_of_rows(rows: Sequence[Sequence[Any]]) -> list[pa.Array]:
    """A column that Arrow has no type for becomes text."""
    columns = []
    for values in zip(*rows, strict=True):
        try:
            columns.append(pa.array(values))
        except (pa.ArrowException, OverflowError):
            columns.append(pa.array([None if value is None else str(value) for value in values]))
    return columns


def in_session(query: Query, work: Callable[[Session], R], cancelled: Callable[[], bool]) -> R:
    """Do `work` on a thread, so that the deadline, a cancel or Ctrl-C holds even if a driver hangs."""
    session, done, deadline = _session(query), Future[R](), time.monotonic() + query.seconds

    def run() -> None:
        try:
            session.open()
            session.is_open = True
            result = work(session)
        except BaseException as error:
            _close(session)
            done.set_exception(error if isinstance(error, MixwellError) else _explained(error, session))
        else:
            _close(session)
            done.set_result(result)

    threading.Thread(target=run, name="warehouse", daemon=True).start()
    try:
        while not wait([done], min(0.5, deadline - time.monotonic())).done:
            if time.monotonic() >= deadline:
                cause = f"The warehouse did not finish within the limit of {query.seconds:g} seconds."
                raise WarehouseFailed(f"{cause} Make the query cheaper, or have the limit raised.")
            if cancelled():
                raise WarehouseFailed("The query was cancelled.")
    finally:
        if not done.done():
            session.stopped = True
            threading.Thread(target=_cancel, args=[session, done], daemon=True).start()
            wait([done], 1)
    return done.result()


def _session(query: Query) -> Session:
    if not (query.seconds > 0 and math.isfinite(query.seconds)):
        raise Invalid("seconds must be a number above 0.", "seconds")
    try:
        url = sa.make_url(query.url)
    except (sa.exc.ArgumentError, ValueError):
        raise Invalid(
            "The warehouse's URL is not of the form dialect://user:password@host/database."
        ) from None
    url = url.set(drivername=_DRIVERS.get(url.drivername, url.drivername))
    return _SESSIONS.get(url.get_backend_name(), Session)(url, query.seconds)


def _close(session: Session) -> None:
    with suppress(Exception):  # it may never have opened, or be broken
        session.close()


def _cancel(session: Session, done: Future[Any]) -> None:
    """A cancel that falls between two statements is lost, so it is sent until the work ends."""
    for _ in range(10):
        with suppress(Exception):
            session.cancel()
        if wait([done], 0.5).done:
            return


def _explained(error: BaseException, session: Session) -> MixwellError:
    url, own = session.url, getattr(error, "orig", None) or error
    text = own.args[1] if list(map(type, own.args)) == [int, str] else str(own)  # a code, then the message
    tokens = [value for values in url.normalized_query.values() for value in values if len(value) >= 8]
    for secret in filter(None, [url.password, *tokens]):
        text = text.replace(secret, "***")
    if isinstance(error, ImportError | sa.exc.NoSuchModuleError):
        return WarehouseFailed(f"The driver for {url.drivername} is not installed ({text}). Install it.")
    if not session.is_open:
        is_split = "@" in (url.host or "")  # part of the password was taken for the host
        logger.warning(
            "no connection to a warehouse: %s", "an @ in its URL needs encoding" if is_split else text
        )
        why = next(
            (why for words, why in _REASONS.items() if re.search(words, text, re.I)), "the log says why"
        )
        return WarehouseFailed(f"The warehouse cannot be reached: {why}. Check that it is up, and its URL.")
    text = re.sub(r"\s+", " ", re.split(r"\nLINE \d|\(for url", text)[0]).strip()
    text = text.replace(url.host, "***") if url.host else text
    return WarehouseFailed(f"The warehouse could not run the query: {quote_private(text, 400)}.", "query")
