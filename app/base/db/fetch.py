"""Many rows out of a table at once, as Arrow columns. The database joins each column into one value.

That is several times as fast as the drivers' row by row fetch, which makes a Python object of every value.
"""

from array import array
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
from sqlalchemy import (
    ARRAY,
    BigInteger,
    ColumnElement,
    Connection,
    Float,
    LargeBinary,
    String,
    Text,
    any_,
    cast,
    func,
    literal_column,
    select,
)


def is_among(conn: Connection, column: ColumnElement[str], texts: Sequence[str]) -> ColumnElement[bool]:
    """Like `column.in_(texts)`, with one parameter however many they are."""
    if conn.dialect.name == "sqlite":
        return column.in_(select(func.json_each(orjson.dumps(texts).decode()).table_valued("value")))
    return column == any_(cast(list(texts), ARRAY(Text)))


def fetch_columns(
    conn: Connection, columns: Mapping[str, ColumnElement[Any]], *where: ColumnElement[bool]
) -> pa.Table:
    """Columns of one table, in any order of rows. Each must fit in memory, and in a gigabyte.

    Text must hold no NUL, and its null comes as "". A null float comes as NaN. Integers must not be null.
    """
    fetch = _from_sqlite if conn.dialect.name == "sqlite" else _from_postgres
    return pa.table(fetch(conn, list(columns.values()), where), names=list(columns))


def _from_sqlite(
    conn: Connection, columns: Sequence[ColumnElement[Any]], where: Sequence[ColumnElement[bool]]
) -> list[pa.Array]:
    floats = {i: array("d") for i, column in enumerate(columns) if isinstance(column.type, Float)}
    joined: list[ColumnElement[Any]] = []
    for i, column in enumerate(columns):
        if i in floats:  # SQLite's text for a float is slow and inexact, so it hands each to Python
            conn.connection.driver_connection.create_function(f"keep_{i}", 1, floats[i].append)  # type: ignore[union-attr]
            joined.append(func.count(getattr(func, f"keep_{i}")(func.coalesce(column, np.inf))))
        else:
            text = func.coalesce(column, "") if getattr(column, "nullable", False) else column
            joined.append(cast(func.group_concat(text, literal_column("x'00'")), LargeBinary))
    count, *values = conn.execute(select(func.count(), *joined).where(*where)).one()
    found = []
    for i, column in enumerate(columns):
        if i in floats:
            numbers = np.frombuffer(floats[i])
            found.append(pa.array(np.where(np.isinf(numbers), np.nan, numbers)))
        else:
            texts = _split(values[i], count)
            found.append(texts if isinstance(column.type, String) else texts.cast(pa.int64()))
    return found


def _from_postgres(
    conn: Connection, columns: Sequence[ColumnElement[Any]], where: Sequence[ColumnElement[bool]]
) -> list[pa.Array]:
    def join(column: ColumnElement[Any]) -> ColumnElement[Any]:
        if isinstance(column.type, String):
            return func.string_agg(func.textsend(func.coalesce(column, "")), literal_column(r"'\x00'::bytea"))
        if isinstance(column.type, Float):
            sent = func.float8send(func.coalesce(column, literal_column("'NaN'::float8")))
        else:
            sent = func.int8send(cast(column, BigInteger))
        return func.string_agg(sent, literal_column("''::bytea"))

    def split(column: ColumnElement[Any], value: bytes | None) -> pa.Array:
        if isinstance(column.type, String):
            return _split(value, count)
        kind = "f8" if isinstance(column.type, Float) else "i8"
        return pa.array(np.frombuffer(value or b"", f">{kind}").astype(kind))

    # Callers ask for a range of the key. Left to its statistics, PostgreSQL may scan the table for each one.
    conn.exec_driver_sql("SELECT set_config('enable_seqscan', 'off', true), set_config('jit', 'off', true)")
    count, *values = conn.execute(select(func.count(), *map(join, columns)).where(*where)).one()
    return [split(column, value) for column, value in zip(columns, values, strict=True)]


def _split(joined: bytes | None, count: int) -> pa.Array:
    """`count` texts that were joined by NUL."""
    joined = joined or b""
    offsets = np.zeros(count + 1, dtype=np.int32)
    if count:
        offsets[1:-1] = np.flatnonzero(np.frombuffer(joined, np.uint8) == 0) - np.arange(count - 1)
        offsets[-1] = len(joined) - count + 1
    return pa.StringArray.from_buffers(count, pa.py_buffer(offsets), pa.py_buffer(joined.replace(b"\0", b"")))
