"""Parquet, which is read where it lies."""

from collections.abc import Iterator
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from mixwell.data.files.engine import connect, files, literal
from mixwell.data.files.table import Column, Kind, Reading, Table, check_width
from mixwell.errors import Invalid

_KINDS: dict[str, Kind] = {"varchar": "text", "boolean": "boolean"}
_KINDS |= dict.fromkeys(("float", "double", "decimal"), "real")
_KINDS |= {
    sign + size: "whole" for sign in ("", "u") for size in ("tinyint", "smallint", "integer", "bigint")
}


def read_parquet(path: Path, reading: Reading) -> Table:
    try:
        with pq.ParquetFile(path) as file, connect(reading.folder, reading.limits.memory) as db:
            names, size = file.schema_arrow.names, file.metadata.num_rows
            types = db.sql(f"FROM read_parquet({files(path)})").types
    except (pa.ArrowException, OSError, UnicodeError, duckdb.Error):
        raise Invalid("The file starts like Parquet, but is cut short or damaged. Send it again.") from None
    columns = tuple(c for i, name in enumerate(names) for c in _columns(name.strip(), f"c{i}", types[i]))
    check_width(len(columns))
    return Table(path, columns, len(names), size, 1, "row")


def _columns(name: str, sql: str, kind: "duckdb.sqltypes.DuckDBPyType") -> Iterator[Column]:
    if kind.id == "struct":
        prefix = "" if name in ("metrics", "segments") else f"{name}."
        for key, inner in kind.children:
            if key and isinstance(inner, duckdb.sqltypes.DuckDBPyType):
                yield from _columns(prefix + key, f"struct_extract({sql}, {literal(key)})", inner)
    elif kind.id == "decimal" and dict(kind.children)["scale"] == 0:
        yield Column(name, sql, "whole")  # how warehouses store long integers
    else:
        found = _KINDS.get(kind.id, "other")
        yield Column(name, f"{sql}::DOUBLE" if found == "real" else sql, found)
