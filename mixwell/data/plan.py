"""A table's columns, checked and turned into the query that reduces them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from mixwell.data import presummed, roles
from mixwell.data.builder import NONE, SORTED_UP_TO, choose_centre
from mixwell.data.files.engine import Engine, one_row
from mixwell.data.files.ids import Labels, check_ids, id_sql
from mixwell.data.files.names import advise, listed
from mixwell.data.files.numbers import find_numbers
from mixwell.data.files.options import FileLimits
from mixwell.data.files.table import Column, Table, guessed_column
from mixwell.data.frames import querying, table_of_frame
from mixwell.data.options import DatasetOptions
from mixwell.errors import Invalid
from mixwell.method.notice import Notice

_BYTES_PER_ROW, _BYTES_PER_VALUE = 16, 16
_REPEATS_UP_TO = 5_000_000  # rows; the check needs memory for every unit's id


@dataclass(frozen=True)
class ReductionPlan:
    table: Table
    selected: tuple[str, ...]  # SQL for the columns that `build_cells` takes
    rows: int
    bytes_per_row: int  # of memory, while the rows are summed
    deferred_ids: Column | None  # the cluster's column, if its ids have yet to be checked
    arms: tuple[str, ...]
    centres: dict[str, float]
    segments: dict[str, Labels]  # those that may yet prove to vary within a cluster
    settled: dict[str, str]  # the options in force, whether given or guessed
    unusable: dict[str, str]
    notices: tuple[Notice, ...]

    def query(self, start: int = 0, stop: int | None = None) -> str:
        return f"SELECT {', '.join(self.selected)} FROM {self.table.sql(start, stop)}"

    def has_unusual_id(self, cells: pa.Table, folder: Path, limits: FileLimits) -> bool:
        """Whether `check_deferred_ids` would have anything to say about the clusters of these cells."""
        if self.deferred_ids is None:
            return False
        firsts = np.diff(cells["cluster"].to_numpy(), prepend=-1) > 0
        ids = table_of_frame(cells.select(["cluster_id"]).filter(firsts), self.table.options)
        with querying(ids, folder, limits) as db:
            try:
                return bool(check_ids(db, ids, ids.columns[0], "cluster"))
            except Invalid:
                return True

    def check_deferred_ids(self, folder: Path, limits: FileLimits) -> list[Notice]:
        with querying(self.table, folder, limits) as db:
            return check_ids(db, self.table, self.deferred_ids, "cluster") if self.deferred_ids else []


def make_plan(db: Engine, table: Table, options: DatasetOptions, *, defer_ids: bool = False) -> ReductionPlan:
    """With `defer_ids`, a large table's ids may be left for a quicker check of the distinct ones."""
    rows = one_row(db, f"SELECT count(*) FROM {table.sql()}")[0] if options.skip_lines else table.size
    if not rows:
        raise Invalid("Every row is left out.", "skip_lines", advise("Name fewer in {}.", skip_lines=None))
    cluster = roles.pick_cluster(table, options)
    arm = table.pick("arm", options.arm, [cluster])
    cluster_sql = id_sql(table, cluster)
    as_stored = table.size > SORTED_UP_TO and cluster_sql == cluster.text
    defer_ids &= as_stored and cluster.kind == "text"
    notices = [*table.notices, *(() if defer_ids else check_ids(db, table, cluster, "cluster"))]
    notices += guessed_column("cluster", cluster) if options.cluster is None else []
    notices += guessed_column("arm", arm) if options.arm is None else []
    labels = roles.read_arms(db, table, arm)
    arms, guessed = roles.order_arms(labels, options.control)
    notices += [*labels.notices, *guessed]

    layout = options.layout or ("cells" if presummed.holds_cells(table) else "units")
    taken = [cluster, arm]
    if layout == "cells":
        cells = presummed.read_cell_columns(db, table, options)
        numbers, centres, measures = cells.numbers, cells.centres, cells.selected
        taken += cells.used
        if options.layout is None:
            notices.append(
                Notice("layout", "Each row was taken as a cell. Set layout=units if it is a unit.")
            )
    else:
        units = roles.pick_units(table, options, taken)
        taken += units
        numbers = find_numbers(db, table, options.metric, taken)
        centres = {n.name: choose_centre(n.low, n.high, n.mean) for n in numbers.usable}
        measures = [f"{n.sql} - '{centres[n.name]!r}'::DOUBLE AS x_{i}" for i, n in enumerate(numbers.usable)]
        notices += _unit_notices(db, table, cluster, units, options)
    if not centres:
        others = listed(numbers.unusable) or "none"
        raise Invalid(
            f"No column holds an outcome as numbers; the other columns are {others}. Add one.", "metric"
        )

    segments = roles.find_segments(db, table, cluster_sql, taken)
    id_bytes = one_row(db, f"SELECT avg(strlen({cluster_sql})) FROM {table.sql(0, 10_000)}")[0] or 0
    if defer_ids:
        cluster_sql = f"coalesce({cluster_sql}, '')"
    elif as_stored and cluster.kind == "whole" and _is_integer(db, table, cluster):
        cluster_sql = cluster.sql
    selected = [f"{cluster_sql} AS cluster_id", f"{labels.index_sql(arms)} AS arm", *measures]
    selected += [f"coalesce({s.index_sql(s.values)}, {NONE}) AS segment_{i}" for i, s in enumerate(segments)]
    settled = {
        **table.guesses,
        "cluster": cluster.name,
        "arm": arm.name,
        "control": arms[0],
        "layout": layout,
    }
    return ReductionPlan(
        table=table,
        selected=tuple(selected),
        rows=rows,
        bytes_per_row=_BYTES_PER_ROW + math.ceil(id_bytes) + _BYTES_PER_VALUE * len(selected),
        deferred_ids=cluster if defer_ids else None,
        arms=arms,
        centres=centres,
        segments={labels.column.name: labels for labels in segments},
        settled=settled,
        unusable=numbers.unusable,
        notices=(*notices, *numbers.notices),
    )


def _is_integer(db: Engine, table: Table, column: Column) -> bool:
    """Whether a column of whole numbers is stored as integers, and not as decimals."""
    return db.sql(f"SELECT {column.sql} FROM {table.sql()}").types[0].id != "decimal"


def _unit_notices(
    db: Engine, table: Table, cluster: Column, units: Sequence[Column], options: DatasetOptions
) -> list[Notice]:
    notices = [] if options.unit else [notice for unit in units for notice in guessed_column("unit", unit)]
    if len(units) != 1 or table.size > _REPEATS_UP_TO:
        return notices
    unit = units[0].text
    repeats = (
        f"SELECT count(*) - 1 AS more, max(line) AS last FROM {table.sql()} "
        f"WHERE {unit} != '' GROUP BY {cluster.text}, {unit} HAVING more > 0"
    )
    count, line = one_row(db, f"SELECT sum(more), min(last) FROM ({repeats})")
    if count:
        message = (
            f"On {table.where(line, units[0])}, the unit is in its cluster again "
            f"({count:,} such rows in all). Each row counts as a unit: remove them if exports overlap."
        )
        notices.append(Notice("repeated_units", message))
    return notices
