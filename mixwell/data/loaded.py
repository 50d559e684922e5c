"""Cells that are ready to analyse, with what was noticed while reading them."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

from mixwell.data.files.engine import connect, files, one_row
from mixwell.data.files.options import DEFAULT_LIMITS
from mixwell.data.parts import ParquetPart, gone
from mixwell.method.design.library import Library
from mixwell.method.estimation.cells import CellTable
from mixwell.method.notice import Notice
from mixwell.method.runner import Runner


@dataclass(frozen=True)
class LoadedCells:
    table: CellTable
    library: Library | None = None
    design_id: str | None = None
    notices: tuple[Notice, ...] = ()
    mismatches: int = 0  # units that were served another arm than the recipe's


def shared_clusters(first: CellTable, second: CellTable, runner: Runner, folder: Path) -> int:
    """How many cluster ids two opened sources have in common."""
    (shared,) = runner.map(partial(_count_shared, folder), [(_paths(first), _paths(second))], until=1)
    return shared


def _paths(table: CellTable) -> list[Path]:
    paths = [part.path for part in table.parts if isinstance(part, ParquetPart)]
    if len(paths) != len(table.parts):
        raise TypeError("only stored parts keep their cluster ids")
    return paths


def _count_shared(folder: Path, sides: tuple[list[Path], list[Path]]) -> int:
    if not all(path.exists() for side in sides for path in side):
        raise gone()
    first, second = (
        f"SELECT cluster_id FROM read_parquet({files(*side)}, union_by_name = true)" for side in sides
    )
    with connect(folder, DEFAULT_LIMITS.memory) as db:
        return int(one_row(db, f"SELECT count(*) FROM ({first} INTERSECT {second})")[0])
