"""Reads any file that holds a table. The format is detected from its bytes."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from mixwell.data.files import names
from mixwell.data.files.delimited import read_delimited
from mixwell.data.files.encoding import to_utf8
from mixwell.data.files.engine import Engine, connect, files, literal
from mixwell.data.files.options import FileLimits, ReadOptions
from mixwell.data.files.records import is_json, read_records
from mixwell.data.files.table import Column, Kind, ReadContext, Table, check_width
from mixwell.data.files.unpack import unpack
from mixwell.data.files.workbook import read_workbook
from mixwell.errors import Invalid

_KINDS: dict[str, Kind] = {"varchar": "text", "boolean": "boolean"}
_KINDS |= dict.fromkeys(("float", "double", "decimal"), "real")
_KINDS |= {
    sign + size: "whole" for sign in ("", "u") for size in ("tinyint", "smallint", "integer", "bigint")
}


def read_table(
    path: Path, options: ReadOptions, folder: Path, limits: FileLimits, named: Iterable[str | None] = ()
) -> Table:
    """Read a file, keeping working copies under `folder`, which the caller removes.

    `named` are the columns that the user asked for, which help to find the header.
    """
    if not path.is_file() or not os.access(path, os.R_OK):
        raise Invalid(f"There is no file that can be read at {path}. Check the path.")
    own = Path(tempfile.mkdtemp(prefix="read-", dir=folder))
    reading = ReadContext(options, own, limits, names.expected(named))
    table = _read(path, reading)
    for copy in set(own.iterdir()) - {table.path}:
        copy.unlink()
    if options.skip_lines:
        reading.note("skip_lines", f"Left out, as asked: {table.place} {names.listed(options.skip_lines)}.")
    if table.size == 0:
        remedy = names.advise("Check the export, or set {}.", header_line=None)
        raise Invalid("The file has column names but no rows.", remedy=remedy)
    return replace(table, options=options, notices=tuple(reading.notices), guesses=reading.guesses)


@contextmanager
def querying(table: Table, folder: Path, limits: FileLimits) -> Iterator[Engine]:
    """An engine for queries on a table. Damage inside a user's Parquet file only shows as it is read."""
    try:
        with connect(folder, limits.memory) as db:
            yield db
    except (duckdb.Error, OSError) as error:
        ours = isinstance(error, duckdb.ParserException | duckdb.BinderException)
        if table.format != "parquet" or ours or "space left" in str(error):
            raise
        raise Invalid("The Parquet file is damaged inside. Export it again.") from error


def _read(path: Path, reading: ReadContext) -> Table:
    path, container = unpack(path, reading)
    if container == "parquet":
        return replace(_read_parquet(path, reading), format="parquet")
    if container == "workbook":
        return replace(read_workbook(path, reading), format="workbook")
    path = to_utf8(path, reading)
    if is_json(path):
        return replace(read_records(path, reading), format="json")
    return read_delimited(path, reading)


def _read_parquet(path: Path, reading: ReadContext) -> Table:
    try:
        with pq.ParquetFile(path) as file, connect(reading.folder, reading.limits.memory) as db:
            names, size = file.schema_arrow.names, file.metadata.num_rows
            types = db.sql(f"FROM read_parquet({files(path)})").types
    except (pa.ArrowException, OSError, UnicodeError, duckdb.Error):
        raise Invalid("The file starts like Parquet, but is cut short or damaged. Send it again.") from None
    columns = tuple(c for i, name in enumerate(names) for c in typed_columns(name.strip(), f"c{i}", types[i]))
    check_width(len(columns))
    return Table(path, columns, len(names), size, 1, "row")


def typed_columns(name: str, sql: str, kind: "duckdb.sqltypes.DuckDBPyType") -> Iterator[Column]:
    if kind.id == "struct":
        prefix = "" if name in ("metrics", "segments") else f"{name}."
        for key, inner in kind.children:
            if key and isinstance(inner, duckdb.sqltypes.DuckDBPyType):
                yield from typed_columns(prefix + key, f"struct_extract({sql}, {literal(key)})", inner)
    elif kind.id == "decimal" and dict(kind.children)["scale"] == 0:
        yield Column(name, sql, "whole")  # how warehouses store long integers
    else:
        found = _KINDS.get(kind.id, "other")
        yield Column(name, f"{sql}::DOUBLE" if found == "real" else sql, found)
