"""The one reader: any file that holds a table, told from its bytes."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import duckdb

from mixwell.data.files import names
from mixwell.data.files.delimited import read_delimited
from mixwell.data.files.encoding import to_utf8
from mixwell.data.files.engine import Engine, connect
from mixwell.data.files.options import FileLimits, ReadOptions
from mixwell.data.files.parquet import read_parquet
from mixwell.data.files.records import is_json, read_records
from mixwell.data.files.table import Reading, Table
from mixwell.data.files.unpack import unpack
from mixwell.data.files.workbook import read_workbook
from mixwell.errors import Invalid


def read_table(
    path: Path, options: ReadOptions, folder: Path, limits: FileLimits, named: Iterable[str | None] = ()
) -> Table:
    """Read a file, keeping working copies under `folder`, which the caller removes.

    `named` are the columns that the user asked for, which help to find the header.
    """
    if not path.is_file() or not os.access(path, os.R_OK):
        raise Invalid(f"There is no file that can be read at {path}. Check the path.")
    own = Path(tempfile.mkdtemp(prefix="read-", dir=folder))
    reading = Reading(options, own, limits, names.expected(named))
    table = _read(path, reading)
    for copy in set(own.iterdir()) - {table.path}:
        copy.unlink()
    if options.skip_lines:
        reading.note("skip_lines", f"Left out, as asked: {table.place} {names.listed(options.skip_lines)}.")
    if table.size == 0:
        raise Invalid("The file has column names but no rows. Check the export, or set header_line.")
    return replace(table, options=options, notices=tuple(reading.notices), guesses=reading.guesses)


@contextmanager
def querying(table: Table, folder: Path, limits: FileLimits) -> Iterator[Engine]:
    """An engine for queries on a table. Damage inside a user's Parquet file only shows as it is read."""
    try:
        with connect(folder, limits.memory) as db:
            yield db
    except (duckdb.Error, OSError) as error:
        ours = isinstance(error, duckdb.ParserException | duckdb.BinderException) or "space left" in str(
            error
        )
        if table.format != "parquet" or ours:
            raise
        raise Invalid("The Parquet file is damaged inside. Export it again.") from error


def _read(path: Path, reading: Reading) -> Table:
    path, container = unpack(path, reading)
    if container == "parquet":
        return replace(read_parquet(path, reading), format="parquet")
    if container == "workbook":
        return replace(read_workbook(path, reading), format="workbook")
    path = to_utf8(path, reading)
    if is_json(path):
        return replace(read_records(path, reading), format="json")
    return read_delimited(path, reading)
