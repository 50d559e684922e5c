"""Reads a table from a file in any format, or from several: a list, a folder or a zip archive."""

import shutil
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import duckdb
import pyarrow.parquet as pq

from mixwell.data.files import names, typed
from mixwell.data.files.delimited import read_delimited
from mixwell.data.files.encoding import to_utf8
from mixwell.data.files.engine import Engine, connect, literal
from mixwell.data.files.names import fold, listed, quote_value
from mixwell.data.files.options import FileLimits, ReadOptions
from mixwell.data.files.records import is_json, read_records
from mixwell.data.files.table import LINES_PER_PART, VALUES_PER_BATCH, Column, ReadContext, Table, check_width
from mixwell.data.files.typed import typed_columns as typed_columns
from mixwell.data.files.unpack import PlainFile, Unpacker
from mixwell.data.files.workbook import read_workbook
from mixwell.errors import Invalid, Option, Remedy

_READERS: dict[str, Callable[[Path, ReadContext], Table]] = {
    "csv": read_delimited,
    "json": read_records,
    "workbook": read_workbook,
    "parquet": typed.read_parquet,
    "arrow": typed.read_arrow,
    "orc": typed.read_orc,
    **{name.lower(): partial(typed.read_statistical, name) for name in ("Stata", "SPSS", "SAS")},
}
_LINE_OPTIONS = ("skip_lines", "keep_lines")


def read_table(
    paths: Path | Sequence[Path],
    options: ReadOptions,
    folder: Path,
    limits: FileLimits,
    named: Iterable[str | None] = (),
) -> Table:
    """Read a table, keeping working copies under `folder`, which the caller removes.

    `named` are the columns that the user asked for, which help to find the header.
    """
    paths = [paths] if isinstance(paths, Path) else paths
    own = Path(tempfile.mkdtemp(prefix="read-", dir=folder))
    reading = ReadContext(options, own, limits, names.expected(named))
    unpacker = Unpacker(reading)
    parts = [part for path in paths for part in unpacker.files(path, str(path)) if part.format != "empty"]
    if not parts:
        raise Invalid("The file is empty. Check that the export finished, and send it again.")
    table = _read(parts[0], reading) if len(parts) == 1 else _read_parts(parts, reading)
    for copy in set(own.iterdir()) - {table.path}:
        shutil.rmtree(copy) if copy.is_dir() else copy.unlink()
    if options.skip_lines:
        reading.note("skip_lines", f"Left out, as asked: {table.place} {listed(options.skip_lines)}.")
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


def _read(file: PlainFile, reading: ReadContext) -> Table:
    path, format_ = file.path, file.format
    if format_ == "text":
        path = to_utf8(path, reading)
        format_ = "json" if is_json(path) else "csv"
    return replace(_READERS[format_](path, reading), format=format_)


def _read_parts(parts: Sequence[PlainFile], reading: ReadContext) -> Table:
    """Each file is read on its own. They must have the same columns, in any order."""
    tables = [_read_part(part, i * LINES_PER_PART, reading) for i, part in enumerate(parts)]
    keyed, files = [_by_name(table) for table in tables], tuple(part.name for part in parts)
    for file, own in zip(files, keyed, strict=True):
        if odd := [(own | keyed[0])[key].name for key in sorted(own.keys() ^ keyed[0].keys())]:
            cause = f"Only one of the files {listed([files[0], file])} has {listed(odd)}."
            raise Invalid(f"{cause} Send only files with the same columns, each with its header.")
    columns = {key: _common([own[key] for own in keyed], f"c{i}") for i, key in enumerate(keyed[0])}
    check_width(width := len(columns))
    with querying(first := tables[0], reading.folder, reading.limits) as db, ExitStack() as stack:
        writer = None
        for i, (table, own) in enumerate(zip(tables, keyed, strict=True)):
            values = ", ".join(_converted(own[key], column) for key, column in columns.items())
            rows = db.sql(f"SELECT {values}, line + {i * LINES_PER_PART}::BIGINT AS line FROM {table.sql()}")
            batches = rows.to_arrow_reader(VALUES_PER_BATCH // width)
            writer = writer or stack.enter_context(pq.ParquetWriter(reading.staged, batches.schema))
            for batch in batches:
                writer.write_batch(batch)
    reading.note("parts", f"{len(parts):,} files were read as one table: {listed(files, 5)}.")
    size = sum(table.size for table in tables)
    return Table(
        reading.staged, (*columns.values(),), width, size, None, first.place, first.format, parts=files
    )


def _read_part(part: PlainFile, offset: int, whole: ReadContext) -> Table:
    """`offset` is what the options add to the numbers of this file's lines."""
    lines = {name: [n - offset for n in getattr(whole.options, name)] for name in _LINE_OPTIONS}
    folder = Path(tempfile.mkdtemp(dir=whole.folder))
    reading = ReadContext(whole.options.model_copy(update=lines), folder, whole.limits, whole.expected)
    try:
        table = _read(part, reading)
    except Invalid as error:
        own = error.remedy
        remedy = own and Remedy(own.template, *(_shifted(piece, offset) for piece in own.parts))
        raise Invalid(f"In {quote_value(part.name)}: {error.cause}", error.field, remedy) from None
    for notice in reading.notices:
        whole.note(notice.code, f"In {quote_value(part.name)}, and perhaps later files: {notice.message}")
    whole.guesses |= reading.guesses
    # Spark and Hive move the columns that they partition by into the names of folders.
    own_names, columns = {fold(column.name) for column in table.columns}, list(table.columns)
    for name, equals, value in (name.partition("=") for name in Path(part.name).parts[:-1]):
        if equals and fold(name) not in own_names:
            columns.append(Column(name, f"nullif({literal(unquote(value))}, '__HIVE_DEFAULT_PARTITION__')"))
    return replace(table, columns=tuple(columns))


def _shifted(piece: Any, offset: int) -> Any:
    is_line = isinstance(piece, Option) and piece.name in _LINE_OPTIONS and isinstance(piece.value, int)
    return Option(piece.name, piece.value + offset) if is_line else piece


def _by_name(table: Table) -> dict[tuple[str, int], Column]:
    """Columns that share a name are told apart by their order."""
    seen = defaultdict[str, Iterator[int]](count)
    return {(fold(column.name), next(seen[fold(column.name)])): column for column in table.columns}


def _common(versions: Sequence[Column], sql: str) -> Column:
    """One column of all the files. Whole numbers become text, which holds any of them exactly."""
    kinds = {column.kind for column in versions}
    kind = "real" if kinds == {"real", "whole"} else kinds.pop() if len(kinds) == 1 else "text"
    stored_as = next((column.stored_as for column in versions if column.stored_as), None)
    return Column(versions[0].name, sql, "text" if kind == "whole" else kind, stored_as)


def _converted(own: Column, common: Column) -> str:
    value = {"real": f"{own.sql}::DOUBLE", "boolean": own.sql}.get(common.kind, own.text)
    return f"{value} AS {common.sql}"
