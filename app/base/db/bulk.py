"""Many rows into a table at once, each database's fastest way."""

from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import Any

import orjson
from sqlalchemy import Connection, Table
from sqlalchemy.dialects import postgresql

Row = tuple[Any, ...]

_MAX_ROWS = 2048  # SQLite binds at most 32,766 values to a statement


def bulk_insert(conn: Connection, table: Table, rows: Sequence[Row], replace: Sequence[str] = ()) -> bool:
    """Insert rows of stored values, in the table's column order. Returns whether anything changed.

    Rows may all stop short of the last columns, which are then null. Where the key exists, the row there
    stands, unless `replace` names columns to overwrite; then the rows must not repeat a key.
    """
    if not rows:
        return False
    insert = _values if conn.dialect.name == "sqlite" else _arrays
    return insert(conn, table, rows, tuple(replace)) > 0


def _values(conn: Connection, table: Table, rows: Sequence[Row], replace: tuple[str, ...]) -> int:
    # Not executemany: it gives up the GIL for every row, and must win it back from a busy server each time.
    changed = 0
    for start in range(0, len(rows), _MAX_ROWS):
        batch = rows[start : start + _MAX_ROWS]
        size = _round_up(len(batch))  # repeating a row is harmless, and few sizes mean few statements
        values = (*chain.from_iterable(batch), *batch[-1] * (size - len(batch)))
        changed += conn.exec_driver_sql(_values_sql(table, len(rows[0]), size, replace), values).rowcount
    return changed


def _round_up(count: int) -> int:
    step = 1 << max(0, count.bit_length() - 3)
    return -(-count // step) * step


@cache
def _values_sql(table: Table, width: int, size: int, replace: tuple[str, ...]) -> str:
    values = ",".join([f"({','.join('?' * width)})"] * size)
    return f"INSERT INTO {table.name} ({_names(table.c[:width])}) VALUES {values} {_conflict(table, replace)}"


def _arrays(conn: Connection, table: Table, rows: Sequence[Row], replace: tuple[str, ...]) -> int:
    # Not COPY: it cannot skip conflicts, and through a temporary table it is no faster and costs this process
    # more.
    arrays = tuple(map(_array_literal, zip(*rows, strict=True)))
    return conn.exec_driver_sql(_arrays_sql(table, len(arrays), replace), arrays).rowcount


def _array_literal(values: Row) -> str:
    """JSON with no escape in it needs only other brackets, and is many times as fast as the driver's way."""
    items = orjson.dumps(values).decode()[1:-1]
    if "\\" in items:
        quoted = (text and text.replace("\\", "\\\\").replace('"', '\\"') for text in values)
        items = ",".join("null" if text is None else f'"{text}"' for text in quoted)
    return f"{{{items}}}"


@cache
def _arrays_sql(table: Table, width: int, replace: tuple[str, ...]) -> str:
    """Inserting in key order keeps writers from deadlocking."""
    columns, dialect = table.c[:width], postgresql.dialect()  # type: ignore[no-untyped-call]
    kinds = (column.type.compile(dialect).partition(" COLLATE ") for column in columns)
    arrays = (f"unnest(%s::{kind}[]){collate}{collation}" for kind, collate, collation in kinds)
    named = ", ".join(f'{array} AS "{column.name}"' for array, column in zip(arrays, columns, strict=True))
    return (
        f"INSERT INTO {table.name} ({_names(columns)}) SELECT {named} "
        f"ORDER BY {_names(table.primary_key)} {_conflict(table, replace)}"
    )


def _conflict(table: Table, replace: tuple[str, ...]) -> str:
    if not replace:
        return "ON CONFLICT DO NOTHING"
    changes = ", ".join(f'"{name}" = excluded."{name}"' for name in replace)
    return f"ON CONFLICT ({_names(table.primary_key)}) DO UPDATE SET {changes}"


def _names(columns: Any) -> str:
    return ", ".join(f'"{column.name}"' for column in columns)
