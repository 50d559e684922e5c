"""From a path, a data frame or a query to cells that are ready to analyse."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow as pa

from mixwell.data.files.engine import connect, one_row
from mixwell.data.files.options import DEFAULT_LIMITS, FileLimits
from mixwell.data.options import DatasetOptions
from mixwell.data.parts import ArrowPart, text_ids
from mixwell.data.reduce import reduce_data
from mixwell.data.warehouse.query import Query
from mixwell.method.design.library import Library
from mixwell.method.estimation.cells import CellTable, Part
from mixwell.method.metric import Metric
from mixwell.method.notice import Notice
from mixwell.method.runner import Runner


@dataclass(frozen=True)
class LoadedCells:
    """Cells, with their design if it is known, and what was noticed while reading them."""

    table: CellTable
    library: Library | None = None
    design_id: str | None = None
    notices: tuple[Notice, ...] = ()
    mismatches: int = 0  # units that were served another arm than the recipe's


def load_cells(
    data: object,
    options: DatasetOptions,
    folder: Path,
    runner: Runner | None = None,
    limits: FileLimits = DEFAULT_LIMITS,
    metrics: Sequence[Metric] = (),
) -> LoadedCells:
    """The cells of a path, a data frame or a query, for use in this process. Progress runs from 0 to 1.

    Cells that do not fit in memory go to `folder`, which must be theirs alone and outlive them.
    """
    if isinstance(data, Query):
        from mixwell.data.warehouse.summing import reduce_query  # SQLAlchemy is slow to import

        reduced = reduce_query(data, options, folder, limits, metrics, store=False)
    else:
        reduced = reduce_data(data, options, folder, runner, limits, metrics, store=False)
    return LoadedCells(reduced.table, notices=reduced.notices)


def shared_clusters(first: CellTable, second: CellTable, runner: Runner, folder: Path) -> int:
    """How many cluster ids two tables have in common."""
    (shared,) = runner.map(partial(_count_shared, folder), [(first.parts, second.parts)], until=1)
    return shared


def _count_shared(folder: Path, sides: tuple[Sequence[Part], Sequence[Part]]) -> int:
    with connect(folder, DEFAULT_LIMITS.memory) as db:
        for side, parts in zip("ab", sides, strict=True):
            db.execute(f"CREATE TEMP TABLE {side} (id VARCHAR)")
            for part in parts:
                if not isinstance(part, ArrowPart):
                    raise TypeError("these parts have no cluster ids")
                db.from_arrow(pa.table({"id": text_ids(part.read(["cluster_id"]))})).insert_into(side)
        return int(one_row(db, "SELECT count(*) FROM (FROM a INTERSECT FROM b)")[0])
