"""What differs between SQLite and PostgreSQL: addresses, connection settings, and which errors pass."""

import re
import sqlite3
import time
from contextlib import suppress
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, exc, make_url
from sqlalchemy.engine import ExceptionContext

from mixwell.errors import Invalid

WAIT_SECONDS = 30

_OLDEST_SQLITE = (3, 35)  # the first with RETURNING
_SQLITE_PRAGMAS = (
    "journal_mode = WAL",
    "synchronous = FULL",  # under WAL, NORMAL can lose a commit when the power fails
    "foreign_keys = ON",
    "cache_size = -32768",
    "wal_autocheckpoint = 8192",
    "journal_size_limit = 67108864",
)
_POSTGRES_OPTIONS = {
    "client_encoding": "utf8",
    # Without these, a host that vanishes holds its connections for many minutes.
    "connect_timeout": "3",
    "keepalives_idle": "10",
    "tcp_user_timeout": "15000",
}
_SEVERAL_HOSTS = re.compile(r"(postgres[\w+]*://(?:[^@/]*@)?)([^@/?]+,[^@/?]+)([/?].*)?")
_HOST = re.compile(r"\[?(.+?)\]?(?::(\d+))?")

_READ_ONLY = "25006"
# SQLSTATEs of connections, sign-in, time-outs, deadlocks, resources, locks, shutdowns and the server's disk.
_PASSING = (_READ_ONLY, "08", "28", "25P03", "25P04", "40", "53", "55006", "55P03", "57", "58")


def open_engine(address: str) -> Engine:
    url = _parse(address)
    options: dict[str, Any] = {"pool_timeout": 10, "hide_parameters": True}
    if url.drivername != "sqlite":
        engine = create_engine(url, pool_size=5, max_overflow=15, pool_pre_ping=True, **options)
        event.listen(engine, "connect", _configure_postgres)
        event.listen(engine, "handle_error", _reconnect_if_read_only)
        return engine
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        raise Invalid(
            f"This Python has SQLite {sqlite3.sqlite_version}, and Mixwell needs 3.35 or later: "
            "use a newer Python, or set MIXWELL_DATABASE_URL to a PostgreSQL database."
        )
    # With isolation_level None the driver begins no transaction of its own, so `read` and `write` can.
    driver = {"timeout": WAIT_SECONDS, "isolation_level": None}
    engine = create_engine(
        url, connect_args=driver, pool_size=5, max_overflow=60, pool_use_lifo=True, **options
    )
    event.listen(engine, "connect", _configure_sqlite)
    return engine


def require_utf8(conn: Connection) -> None:
    """In another encoding, one caller's id could fail the commit that it shares with others."""
    if conn.dialect.name == "sqlite":
        return
    if (encoding := conn.exec_driver_sql("SHOW server_encoding").scalar()) != "UTF8":
        raise Invalid(
            f"The database's encoding is {encoding}, which cannot hold every id: set MIXWELL_DATABASE_URL to "
            "one created with ENCODING 'UTF8'. `mixwell backup` and `mixwell restore` can move data there."
        )


def may_pass(error: exc.DBAPIError) -> bool:
    """Whether the same statement can succeed later. Drivers raise one class for outages and for mistakes."""
    if isinstance(error.orig, sqlite3.Error):
        mistaken = getattr(error.orig, "sqlite_errorname", "").startswith("SQLITE_ERROR")
        return isinstance(error, exc.OperationalError) and not mistaken
    if state := getattr(error.orig, "sqlstate", None):
        return bool(state.startswith(_PASSING))
    connecting = error.statement is None and isinstance(error, exc.OperationalError | exc.InterfaceError)
    return connecting or error.connection_invalidated


def _parse(address: str) -> URL:
    problem = Invalid(
        "MIXWELL_DATABASE_URL is not a database address: write postgresql://USER:PASSWORD@HOST/NAME "
        "or sqlite:///PATH, or unset it."
    )
    options = dict(_POSTGRES_OPTIONS)
    if several := _SEVERAL_HOSTS.fullmatch(address):  # libpq's form, which SQLAlchemy takes only as a query
        hosts = [host for text in several[2].split(",") if (host := _HOST.fullmatch(text))]
        options["host"] = ",".join(host[1] for host in hosts)
        options["port"] = ",".join(host[2] or "5432" for host in hosts)
        options["target_session_attrs"] = "read-write"
        address = several[1] + (several[3] or "")
    try:
        url = make_url(address)
    except (exc.ArgumentError, ValueError):
        raise problem from None
    if url.get_backend_name() in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg", query={**options, **url.query})
    if url.drivername == "sqlite" and url.database not in (None, "", ":memory:"):
        return url
    raise problem


def _configure_postgres(connection: Any, _record: object) -> None:
    """A pooler such as PgBouncer gives a process id of its own, and may lose prepared statements."""
    (process_id,) = connection.execute("SELECT pg_backend_pid()", prepare=False).fetchone()
    connection.rollback()
    if process_id != connection.info.backend_pid:
        connection.prepare_threshold = None


def _reconnect_if_read_only(context: ExceptionContext) -> None:
    """After a failover, only a new connection reaches the new primary."""
    if getattr(context.original_exception, "sqlstate", None) == _READ_ONLY:
        context.is_disconnect = True


def _configure_sqlite(connection: Any, _record: object) -> None:
    # Processes that turn a new file to WAL together are refused at once, without SQLite's usual wait.
    for _ in range(100):
        with suppress(sqlite3.OperationalError):
            connection.execute("PRAGMA journal_mode = WAL")
            break
        time.sleep(0.01)
    for pragma in _SQLITE_PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")
