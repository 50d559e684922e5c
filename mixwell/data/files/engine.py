"""DuckDB connections with a memory cap and no downloads, and quoting for users' text in SQL."""

import glob
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import duckdb

from mixwell.errors import TooLarge

Engine: TypeAlias = duckdb.DuckDBPyConnection

_MEMORY_PER_THREAD = 256 * 2**20


@contextmanager
def connect(folder: Path, memory: int) -> Iterator[Engine]:
    """An in-memory database that spills into `folder`."""
    with tempfile.TemporaryDirectory(prefix="spill-", dir=folder) as spill:
        config: dict[str, Any] = {
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "enable_external_file_cache": False,  # each file is read once
            "memory_limit": f"{memory}B",
            "temp_directory": spill,
            "threads": max(1, min(os.cpu_count() or 1, memory // _MEMORY_PER_THREAD)),
        }
        with duckdb.connect(config=config) as db:
            db.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
            try:
                yield db
            except duckdb.OutOfMemoryException:
                raise TooLarge(
                    f"Reading this file needs more than the limit of {memory:,} bytes of memory. "
                    "Send fewer columns or smaller row groups, or have the limit raised."
                ) from None


def one_row(db: Engine, query: str) -> tuple[Any, ...]:
    return db.execute(query).fetchall()[0]


def literal(text: str | Path) -> str:
    quoted = "'" + str(text).replace("'", "''") + "'"
    return "(" + quoted.replace("\0", "' || chr(0) || '") + ")" if "\0" in quoted else quoted


def literals(texts: Iterable[str]) -> str:
    return ", ".join(map(literal, texts))


def files(*paths: Path) -> str:
    """Arguments that make a read_* function read just these files, and infer nothing from their names."""
    return f"[{literals(glob.escape(str(path.absolute())) for path in paths)}], hive_partitioning = false"
