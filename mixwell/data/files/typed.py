"""Formats that store types, each read by its own library: Parquet, Arrow, ORC, Stata, SPSS and SAS."""

from collections import Counter
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
from duckdb.sqltypes import DuckDBPyType

from mixwell.data.files.engine import connect, files, literal
from mixwell.data.files.names import listed
from mixwell.data.files.spelling import cell_text
from mixwell.data.files.table import Column, Kind, ReadContext, Row, Table, check_width, stage
from mixwell.errors import Invalid, TooLarge

_KINDS: dict[str, Kind] = {"varchar": "text", "boolean": "boolean"}
_KINDS |= dict.fromkeys(("float", "double", "decimal"), "real")
_KINDS |= {
    sign + size: "whole" for sign in ("", "u") for size in ("tinyint", "smallint", "integer", "bigint")
}
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_VALUES_AT_ONCE = 10_000_000  # pyreadstat may start from the top of the file for each piece


def read_parquet(path: Path, reading: ReadContext) -> Table:
    try:
        with pq.ParquetFile(path) as file, connect(reading.folder, reading.limits.memory) as db:
            schema, size = file.schema_arrow, file.metadata.num_rows
            if _needs_arrow(file.metadata):
                path = _copy(schema, file.iter_batches(), reading)
            types = db.sql(f"FROM read_parquet({files(path)})").types
    except (pa.ArrowException, OSError, UnicodeError, duckdb.Error):
        raise _damaged("Parquet") from None
    columns = []
    for i, field in enumerate(schema):
        name = field.name.strip()
        if pa.types.is_duration(field.type):  # Parquet has only its ticks
            columns.append(Column(name, f"(c{i} / {_TICKS[field.type.unit]})", "real", "duration"))
        else:
            columns += typed_columns(name, f"c{i}", types[i])
    check_width(len(columns))
    return Table(path, tuple(columns), len(schema), size, 1, "row")


def _needs_arrow(metadata: pq.FileMetaData) -> bool:
    """Whether the file has an encoding that DuckDB lacks."""
    chunks = map(metadata.row_group(0).column, range(metadata.num_columns)) if metadata.num_row_groups else ()
    return any("BYTE_STREAM_SPLIT" in c.encodings and "BYTE_ARRAY" in c.physical_type for c in chunks)


def typed_columns(name: str, sql: str, kind: DuckDBPyType) -> Iterator[Column]:
    if kind.id == "struct":
        prefix = "" if name in ("metrics", "segments") else f"{name}."
        for key, inner in kind.children:
            if key and isinstance(inner, DuckDBPyType):
                yield from typed_columns(prefix + key, f"struct_extract({sql}, {literal(key)})", inner)
    elif kind.id == "decimal" and dict(kind.children)["scale"] == 0:
        yield Column(name, sql, "whole")  # how warehouses store long integers
    elif kind.id == "blob":  # text, as Hive and ClickHouse store it; or bytes, such as a hash
        is_text = rf"NOT regexp_matches(try(decode({sql})), '[\x00-\x08]')"
        yield Column(name, f"(CASE WHEN {is_text} THEN decode({sql}) ELSE {sql}::VARCHAR END)")
    elif kind.id in ("interval", "time"):
        yield Column(name, f"epoch({sql})", "real", "duration")
    else:
        found = _KINDS.get(kind.id, "other")
        yield Column(name, f"{sql}::DOUBLE" if found == "real" else sql, found)


def read_arrow(path: Path, reading: ReadContext) -> Table:
    try:
        with pa.OSFile(str(path)) as source:
            is_file = source.read(6) == b"ARROW1"
            source.seek(0)
            file = pa.ipc.open_file(source) if is_file else pa.ipc.open_stream(source)
            batches = map(file.get_batch, range(file.num_record_batches)) if is_file else file
            return read_parquet(_copy(file.schema, batches, reading), reading)
    except (pa.ArrowException, OSError, UnicodeError):
        raise _damaged("Arrow") from None


def read_orc(path: Path, reading: ReadContext) -> Table:
    from pyarrow import orc

    try:
        file = orc.ORCFile(path)
        return read_parquet(_copy(file.schema, map(file.read_stripe, range(file.nstripes)), reading), reading)
    except (pa.ArrowException, OSError, UnicodeError):
        raise _damaged("ORC") from None


def _copy(schema: pa.Schema, batches: Iterator[pa.RecordBatch], reading: ReadContext) -> Path:
    check_width(len(schema))
    size, limit = 0, reading.limits.upload
    with pq.ParquetWriter(reading.staged, schema) as writer:
        for batch in batches:
            if (size := size + batch.nbytes) > limit:
                raise TooLarge(f"Unpacked, the file is past the limit of {limit:,} bytes. Send fewer rows.")
            batch.validate(full=True)
            writer.write_batch(batch)
    return reading.staged


def read_statistical(package: str, path: Path, reading: ReadContext) -> Table:
    """A Stata, SPSS or SAS file. Its missing codes are missing, and value labels stand for their codes."""
    import pyreadstat

    with path.open("rb") as file:
        sas = "xport" if file.read(6) == b"HEADER" else "sas7bdat"
    if sas == "xport" and path.stat().st_size % 80:  # it has lines of 80 bytes, and no count of its rows
        raise _damaged("SAS")
    reader = getattr(pyreadstat, "read_" + {"Stata": "dta", "SPSS": "sav", "SAS": sas}[package])
    read = partial(reader, path, output_format="dict", encoding=reading.options.encoding)

    def rows(names: list[str], labels: Mapping[str, Mapping[Any, str]]) -> Iterator[Row]:
        for start in count(0, step := _VALUES_AT_ONCE // len(names)):
            values = read(row_offset=start, row_limit=step)[0]
            columns = [map(cell_text, map(labels.get(n, {}).get, values[n], values[n])) for n in names]
            yield from enumerate(map(list, zip(*columns, strict=True)), start + 1)
            if len(values[names[0]]) < step:
                return

    try:
        about = read(metadataonly=True)[1]
        labelled = {} if reading.options.codes else about.variable_value_labels
        if labelled:
            message = f"In {listed(labelled)}, value labels were read in place of their codes."
            reading.note("value_labels", f"{message} Set the option codes=true for the codes.")
        labels = {name: _distinct(own) for name, own in labelled.items()}
        return stage(about.column_names, rows(about.column_names, labels), reading.staged, "row")
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, ArithmeticError) as error:
        raise Invalid(f"The {package} file cannot be read ({error}). Save it again, or as CSV.") from None


def _distinct(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Two villages may share a name, and must stay two."""
    uses = Counter(labels.values())
    return {code: f"{text} ({cell_text(code)})" if uses[text] > 1 else text for code, text in labels.items()}


def _damaged(name: str) -> Invalid:
    return Invalid(f"The file starts like {name}, but is cut short or damaged. Send it again.")
