"""Many rows into a table at once, each database's fastest way."""

from collections.abc import Sequence
from functools import cache
from itertools import chain
from typing import Any

import orjson
from sqlalchemy import Connection, Table

Row = tuple[Any, ...]

_MAX_ROWS = 2048  # SQLite binds at most 32,766 values to a statement


def bulk_insert(conn: Connection, table: Table, rows: Sequence[Row], replace: Sequence[str] = ()) -> bool:
    """Insert rows of stored values, in the table's column order. Returns whether anything changed.

    Where the key exists, the row there stands, unless `replace` names columns to overwrite; then the
    rows must not repeat a key.
    """
    if not rows:
        return False
    insert = _values if conn.dialect.name == "sqlite" else _json
    return insert(conn, table, rows, tuple(replace)) > 0


def _values(conn: Connection, table: Table, rows: Sequence[Row], replace: tuple[str, ...]) -> int:
    # Not executemany: it gives up the GIL for every row, and must win it back from a busy server each time.
    changed = 0
    for start in range(0, len(rows), _MAX_ROWS):
        batch = rows[start : start + _MAX_ROWS]
        size = _round_up(len(batch))  # repeating a row is harmless, and few sizes mean few statements
        values = (*chain.from_iterable(batch), *batch[-1] * (size - len(batch)))
        changed += conn.exec_driver_sql(_values_sql(table, size, replace), values).rowcount
    return changed


def _round_up(count: int) -> int:
    step = 1 << max(0, count.bit_length() - 3)
    return -(-count // step) * step


@cache
def _values_sql(table: Table, size: int, replace: tuple[str, ...]) -> str:
    row = f"({','.join('?' * len(table.c))})"
    values = ",".join([row] * size)
    return f"INSERT INTO {table.name} ({_names(table.c)}) VALUES {values} {_conflict(table, replace)}"


def _json(conn: Connection, table: Table, rows: Sequence[Row], replace: tuple[str, ...]) -> int:
    # Not COPY: it cannot skip conflicts, and through a temporary table it is no faster and costs this process
    # more. Inserting in key order keeps writers from deadlocking.
    columns = ", ".join(
        f'(item->>{index})::{column.type.compile(conn.dialect)} AS "{column.name}"'
        for index, column in enumerate(table.c)
    )
    statement = (
        f"INSERT INTO {table.name} ({_names(table.c)}) SELECT {columns} "
        "FROM jsonb_array_elements(%s::jsonb) item "
        f"ORDER BY {_names(table.primary_key)} {_conflict(table, replace)}"
    )
    return conn.exec_driver_sql(statement, (orjson.dumps(rows).decode(),)).rowcount


def _conflict(table: Table, replace: tuple[str, ...]) -> str:
    if not replace:
        return "ON CONFLICT DO NOTHING"
    changes = ", ".join(f'"{name}" = excluded."{name}"' for name in replace)
    return f"ON CONFLICT ({_names(table.primary_key)}) DO UPDATE SET {changes}"


def _names(columns: Any) -> str:
    return ", ".join(f'"{column.name}"' for column in columns)
