"""Data frames as tables, so that they get the same roles, checks and notices as files.

pandas and Polars are never imported here: a caller who passes one of their frames has done that.
"""

import re
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from mixwell.data.files import reader
from mixwell.data.files.engine import Engine
from mixwell.data.files.ids import Labels
from mixwell.data.files.options import FileLimits, ReadOptions
from mixwell.data.files.table import Column, Table, check_width
from mixwell.errors import Invalid

_ROWS_PER_BATCH = 250_000  # DuckDB shares batches among its threads
_COLUMNS_PER_BATCH = 100
_TEXT = (pa.string(), pa.large_string())
_SAMPLE_ROWS, _FEW_TEXTS = 10_000, 128


@dataclass(frozen=True)
class FrameTable(Table):
    """Rows in memory, which `querying` shows to DuckDB as `frame`."""

    rows: pa.Table = field(default=None, repr=False)

    def sql(self, start: int = 0, stop: int | None = None) -> str:
        span = "" if stop is None else f" LIMIT {stop - start} OFFSET {start}"
        skipped = ", ".join(map(str, self.options.skip_lines))
        rows = f"(FROM frame{span})"
        return f"(FROM {rows} WHERE line NOT IN ({skipped}))" if skipped else rows

    def plain_text(self, column: Column) -> pa.ChunkedArray | None:
        """The column as it lies in memory, if that is text with a value in each row."""
        if self.options.skip_lines or column.sql not in self.rows.column_names:
            return None
        values = self.rows[column.sql]
        return values if values.type in _TEXT and not values.null_count else None

    def places(self, labels: Labels, order: tuple[str, ...]) -> pa.ChunkedArray | None:
        """What `labels.index_sql(order)` gives, if the column is encoded, so that it takes no search."""
        if self.options.skip_lines or labels.sql not in self.rows.column_names:
            return None
        if not pa.types.is_dictionary((values := self.rows[labels.sql]).type) or labels.column.kind != "text":
            return None
        place = {spelling: order.index(name) for spelling, name in labels.names.items()}
        return pa.chunked_array(
            pa.array(map(place.get, chunk.dictionary.to_pylist()), pa.int16()).take(chunk.indices)
            for chunk in values.chunks
        )


@dataclass(frozen=True)
class _NarrowCopy(Table):
    def sql(self, start: int = 0, stop: int | None = None) -> str:
        return "narrow" if stop is None else f"(FROM narrow LIMIT {stop - start} OFFSET {start})"


def column_batches(
    db: Engine, table: Table, columns: Sequence[Column], also: str = ""
) -> Iterator[tuple[Table, Sequence[Column]]]:
    """The columns in batches, each with a table that serves it and the SQL in `also` until the next.

    A query's fixed cost grows with the table's width, so a wide, short table is copied a batch at a time.
    """
    for start in range(0, len(columns), _COLUMNS_PER_BATCH):
        batch = columns[start : start + _COLUMNS_PER_BATCH]
        if table.width <= 2 * _COLUMNS_PER_BATCH or table.size > _SAMPLE_ROWS:
            yield table, batch
            continue
        used = set(re.findall(r"c\d+", " ".join([also, *(column.sql for column in batch)])))
        stored = [f"c{i}" for i in range(table.width) if f"c{i}" in used]
        db.execute(
            f"CREATE OR REPLACE TEMP TABLE narrow AS SELECT line, {', '.join(stored)} FROM {table.sql()}"
        )
        yield _NarrowCopy(**{each.name: getattr(table, each.name) for each in fields(Table)}), batch


@contextmanager
def querying(table: Table, folder: Path, limits: FileLimits) -> Iterator[Engine]:
    """An engine for queries on a file's or a frame's table."""
    with reader.querying(table, folder, limits) as db:
        # This step's cost grows with the square of the columns.
        off = ["common_subexpressions"] * (len(table.columns) > _COLUMNS_PER_BATCH)
        off += ["filter_pushdown"] * isinstance(table, FrameTable)  # Arrow compares NaN by other rules
        if off:
            db.execute(f"SET disabled_optimizers = '{','.join(off)}'")
        if isinstance(table, FrameTable):
            db.register("frame", pa.Table.from_batches(table.rows.to_batches(_ROWS_PER_BATCH)))
        yield db


def read_frame(data: Any, options: ReadOptions, folder: Path, limits: FileLimits) -> Table:
    """A frame as a table. A stream, which may be larger than memory, is first written under `folder`."""
    if _is(data, "polars", "LazyFrame"):
        data = data.collect()
    if _is(data, "pandas", "DataFrame"):
        data = _from_pandas(data)
    elif _is(data, "polars", "DataFrame"):
        data = _from_polars(data)
    elif not hasattr(data, "__arrow_c_stream__") or _is(data, "pandas", "Series"):
        raise Invalid(
            f"The data are of type {type(data).__name__}. Give a path, a DuckDB relation, "
            "or a pandas, Polars or Arrow table.",
            "data",
        )
    if isinstance(data, pa.Table):
        return table_of_frame(data, options)
    return replace(reader.read_table(_written(data, folder), options, folder, limits), format="frame")


def table_of_frame(rows: pa.Table, options: ReadOptions) -> FrameTable:
    check_width(rows.num_columns)
    if not len(rows):
        raise Invalid("The data have no rows. Check the filter or query that made them.", "data")
    stored = {f"c{i}": _readable(column) for i, column in enumerate(rows.columns)}
    stored["line"] = np.arange(1, len(rows) + 1, dtype=np.min_scalar_type(len(rows)))
    readable = pa.table(stored)
    with duckdb.connect() as db:
        types = db.from_arrow(readable).types
    names = [name.strip() for name in rows.column_names]
    columns = tuple(c for i, name in enumerate(names) for c in reader.typed_columns(name, f"c{i}", types[i]))
    return FrameTable(Path(), columns, len(names), len(rows), 1, "row", "frame", options, rows=readable)


def _is(data: object, package: str, name: str) -> bool:
    return package in sys.modules and isinstance(data, getattr(sys.modules[package], name))


def _from_pandas(frame: Any) -> pa.Table:
    """An index with a name is a column like any other, as in a file that pandas writes."""
    named = [(name, frame.index.get_level_values(i)) for i, name in enumerate(frame.index.names)]
    columns = [(name, values) for name, values in named if name is not None and name not in frame.columns]
    columns += frame.items()
    names = [".".join(filter(None, map(str, n))) if isinstance(n, tuple) else str(n) for n, _ in columns]
    return pa.table([_from_series(values) for _, values in columns], names=names)


def _from_series(values: Any) -> pa.Array:
    """A column of mixed or unknown objects is read as the text that a CSV file would hold."""
    if hasattr(values.array, "to_dense"):
        values = type(values)(values.array.to_dense())
    with suppress(pa.ArrowException, OverflowError):
        if not isinstance((array := pa.array(values, from_pandas=True)).type, pa.ExtensionType):
            return array  # periods are an extension, and would pass for their serial numbers
    pairs = zip(values, values.isna(), strict=True)
    return pa.array([None if missing else str(value) for value, missing in pairs], pa.string())


def _from_polars(frame: Any) -> pa.Table:
    polars = sys.modules["polars"]
    for name, kind in frame.schema.items():
        if kind == polars.Object or str(kind).endswith("Int128"):  # which Arrow lacks
            texts = [None if value is None else str(value) for value in frame[name]]
            frame = frame.with_columns(polars.Series(name, texts, polars.String))
    return frame.to_arrow()


def _readable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The column in a type that DuckDB reads. Text with few values is encoded, since it is scanned often."""
    kind = column.type
    if kind in _TEXT and len(column) > _ROWS_PER_BATCH and len(column[:_SAMPLE_ROWS].unique()) <= _FEW_TEXTS:
        with ThreadPoolExecutor(2) as threads:
            pieces = (batch.column(0) for batch in pa.table([column], ["text"]).to_batches(_ROWS_PER_BATCH))
            return pa.chunked_array(threads.map(pc.dictionary_encode, pieces))
    if pa.types.is_float16(kind) or pa.types.is_decimal256(kind):
        return column.cast(pa.float64())
    return column.cast(pa.string()) if pa.types.is_null(kind) else column


def _written(stream: Any, folder: Path) -> Path:
    path = folder / "stream.parquet"
    try:
        batches = pa.RecordBatchReader.from_stream(stream)
        with pq.ParquetWriter(path, batches.schema, compression="none") as writer:
            for batch in batches:
                writer.write_batch(batch)
    except (pa.ArrowException, duckdb.Error, OSError) as error:
        raise Invalid(f"The data could not be read as a table: {error}", "data") from error
    return path
