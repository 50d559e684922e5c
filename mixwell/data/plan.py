"""A table's columns, checked and turned into the query that reduces them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from mixwell.data import checks, presummed, roles
from mixwell.data.builder import NONE, SORTED_UP_TO, choose_centre
from mixwell.data.columns import (
    KeptColumns,
    KeptTable,
    UnitColumns,
    columns_of,
    columns_to_keep,
    read_columns,
    write_kept,
)
from mixwell.data.definitions import LocalRows, MetricLayout, survey_metrics, unit_columns
from mixwell.data.files.engine import Engine, one_row
from mixwell.data.files.ids import Labels, check_ids
from mixwell.data.files.names import advise, listed
from mixwell.data.files.numbers import find_numbers
from mixwell.data.files.options import FileLimits
from mixwell.data.files.table import Column, Table, guessed_column
from mixwell.data.frames import querying, table_of_frame
from mixwell.data.options import DatasetOptions
from mixwell.data.parts import Manifest
from mixwell.data.stored_metrics import to_sum
from mixwell.errors import Invalid
from mixwell.method.metric import Metric, as_metric
from mixwell.method.notice import Notice

_BYTES_PER_ROW, _BYTES_PER_VALUE = 16, 16


@dataclass(frozen=True)
class ReductionPlan:
    table: Table
    keys: dict[str, str]  # SQL for cluster_id, arm and each segment_i
    values: Sequence[str]  # SQL for the columns that `measures` are made from
    measures: Sequence[str]  # SQL for the other columns that `build_cells` takes
    id_bytes: float
    arms: tuple[str, ...]
    layouts: Sequence[MetricLayout]
    segments: dict[str, tuple[str, ...]]  # those that may yet prove to vary within a cluster
    rows: int
    deferred_ids: Column | None = None  # the cluster's column, if its ids have yet to be checked
    arm_labels: Labels | None = None
    settled: dict[str, str] = field(default_factory=dict)  # the options in force, whether given or guessed
    unusable: dict[str, str] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    segment_notices: dict[str, tuple[Notice, ...]] = field(default_factory=dict)
    kept: KeptColumns | None = None

    @property
    def bytes_per_row(self) -> int:
        """Of memory, while the rows are summed. Each may be a cell, with a sum for each pair of variables."""
        columns = len(self.keys) + len(self.measures) + sum(len(each.pairs) - 1 for each in self.layouts)
        return _BYTES_PER_ROW + math.ceil(self.id_bytes) + _BYTES_PER_VALUE * columns

    def query(self, start: int = 0, stop: int | None = None) -> str:
        read = f"SELECT {', '.join([*_aliased(self.keys), *self.values])} FROM {self.table.sql(start, stop)}"
        return f"SELECT {', '.join([*self.keys, *self.measures])} FROM ({read})"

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


@dataclass(frozen=True)
class _Outcomes:
    """How a table's metrics are read."""

    layouts: list[MetricLayout]
    values: list[str]
    measures: list[str]
    columns: UnitColumns
    used: Sequence[Column]  # besides the metrics' own; none of them is a segment


def make_plan(
    db: Engine,
    table: Table,
    options: DatasetOptions,
    metrics: Sequence[Metric] = (),
    *,
    defer_ids: bool = False,
    keep_in: Path | None = None,
) -> ReductionPlan:
    """With no `metrics`, every numeric column is one. Unit rows' columns are written to `keep_in`, if given.

    With `defer_ids`, a large table's ids may be left for a quicker check of the distinct ones.
    """
    rows = one_row(db, f"SELECT count(*) FROM {table.sql()}")[0] if options.skip_lines else table.size
    if not rows:
        raise Invalid("Every row is left out.", "skip_lines", advise("Name fewer in {}.", skip_lines=None))
    clusters = roles.pick_cluster(table, options)
    first, cluster_sql = clusters[0], roles.cluster_sql(table, clusters)
    as_stored = table.size > SORTED_UP_TO and cluster_sql == first.text
    defer_ids &= as_stored and first.kind == "text" and not options.split
    notices = list(table.notices)
    notices += [] if defer_ids else [n for c in clusters for n in check_ids(db, table, c, "cluster")]
    notices += [] if options.cluster else guessed_column("cluster", first)
    arm = roles.pick_arm(table, options, clusters)
    notices += guessed_column("arm", arm) if options.arm is None and not options.split else []
    labels = roles.read_arms(db, table, arm)
    arms, guessed = roles.order_arms(labels, options.control)
    notices += [*labels.notices, *guessed]
    keys = {"cluster_id": cluster_sql, "arm": labels.index_sql(arms)}

    layout = options.layout or ("cells" if presummed.holds_cells(table) else "units")
    taken = [*clusters, arm]
    ids = (
        [arm] if len(clusters) > 1 else taken
    )  # a part of the cluster's id, such as the city, may group them
    if layout == "cells":
        outcomes = _read_cells(db, table, options, metrics, taken)
    else:
        outcomes = _read_units(db, table, options, metrics, keys, taken, ids)
    taken, ids = [*taken, *outcomes.used], [*ids, *outcomes.used]

    segments = roles.find_segments(db, table, cluster_sql, ids)
    keys |= {f"segment_{i}": f"coalesce({s.index_sql(s.values)}, {NONE})" for i, s in enumerate(segments)}
    if defer_ids:
        keys["cluster_id"] = f"coalesce({cluster_sql}, '')"
    elif as_stored and first.kind == "whole" and _is_integer(db, table, first):
        keys["cluster_id"] = first.sql
    kept = None
    if keep_in is not None and layout == "units":
        columns = columns_to_keep(db, table, outcomes.columns, taken, ids)
        write_kept(db, [*_aliased(keys), *columns.selected], table, keep_in)
        kept = KeptColumns(**dict(columns.names), notices=tuple(columns.notices), unusable=columns.unusable)
    names = {"cluster": ", ".join(c.name for c in clusters), "control": arms[0]}
    names |= {"split": "true"} if options.split else {"arm": arm.name}
    return ReductionPlan(
        table=table,
        keys=keys,
        values=outcomes.values,
        measures=outcomes.measures,
        id_bytes=_id_bytes(db, table, cluster_sql),
        arms=arms,
        layouts=outcomes.layouts,
        segments={labels.column.name: labels.values for labels in segments},
        rows=rows,
        deferred_ids=first if defer_ids else None,
        arm_labels=labels,
        settled={**table.guesses, **names, "layout": layout},
        unusable=outcomes.columns.unusable,
        notices=(*notices, *outcomes.columns.notices),
        segment_notices={labels.column.name: labels.notices for labels in segments},
        kept=kept,
    )


def plan_kept(db: Engine, table: KeptTable, manifest: Manifest, metrics: Sequence[Metric]) -> ReductionPlan:
    """The plan for other metrics of a stored dataset, whose rows were checked when it was uploaded."""
    assert manifest.kept is not None
    keys = {"cluster_id": "cluster_id", "arm": "arm"}
    keys |= {f"segment_{i}": f"segment_{s.index}" for i, s in enumerate(manifest.segments.values())}
    rows = manifest.kept.rows(db, table.sql(), metrics)
    layouts = survey_metrics(rows, to_sum(metrics))
    values, measures = sorted(set(rows.numbers.values())), _aliased(unit_columns(rows, layouts))
    segments = {name: segment.values for name, segment in manifest.segments.items()}
    id_bytes = _id_bytes(db, table, "cluster_id::VARCHAR")
    return ReductionPlan(
        table, keys, values, measures, id_bytes, manifest.arms, layouts, segments, table.size
    )


def _read_cells(
    db: Engine, table: Table, options: DatasetOptions, metrics: Sequence[Metric], taken: Sequence[Column]
) -> _Outcomes:
    wanted = columns_of(metric for metric in to_sum(metrics) if metric.is_plain)
    cells = presummed.read_cell_columns(db, table, wanted)
    columns = UnitColumns.of(cells.numbers)
    if not metrics:
        why, used = "Beside cells, a column can only be a segment.", {*taken, *cells.used}
        columns.unusable |= {column.name: why for column in table.columns if column not in used}
    if options.layout is None:
        columns.notices.append(
            Notice("layout", "Each row was taken as a cell. Set layout=units if it is a unit.")
        )
    return _Outcomes(cells.layouts, _aliased(cells.selected), list(cells.selected), columns, cells.used)


def _read_units(
    db: Engine,
    table: Table,
    options: DatasetOptions,
    metrics: Sequence[Metric],
    keys: Mapping[str, str],
    taken: Sequence[Column],
    ids: Sequence[Column],
) -> _Outcomes:
    units = roles.pick_units(table, options.unit, taken, columns_of(metrics))
    if metrics:
        columns = read_columns(db, table, metrics, [*taken, *units], [*ids, *units])
    else:
        columns = UnitColumns.of(find_numbers(db, table, (), [*taken, *units]))
        if not (metrics := [as_metric(name) for name in columns.numbers]):
            others = listed(columns.unusable) or "none"
            raise Invalid(
                f"No column holds an outcome as numbers; the other columns are {others}. Add one.", "metric"
            )
    notices = [] if options.unit else [notice for unit in units for notice in guessed_column("unit", unit)]
    if len(units) == 1:
        notices += checks.repeated_units(db, table, keys["cluster_id"], keys["arm"], units[0])
    codes = checks.missing_codes(db, table, columns.numbers.values())
    columns.notices = [*notices, *columns.notices, *codes]
    selected = columns.selected
    rows = columns.names.rows(db, f"(SELECT {', '.join(selected or ['1'])} FROM {table.sql()})", metrics)
    layouts = _layouts(rows, columns, to_sum(metrics))
    return _Outcomes(layouts, selected, _aliased(unit_columns(rows, layouts)), columns, units)


def _layouts(rows: LocalRows, columns: UnitColumns, metrics: Sequence[Metric]) -> list[MetricLayout]:
    """A plain column's range and mean were found as it was read, which spares a scan."""
    numbers = {f"number_{k}": number for k, number in enumerate(columns.numbers.values())}
    surveyed = iter(survey_metrics(rows, [metric for metric in metrics if not metric.is_plain]))

    def plain(metric: Metric) -> MetricLayout:
        seen = numbers[rows.number(metric.sources[0])]
        centre = choose_centre(seen.low, seen.high, seen.mean)
        return MetricLayout(metric=metric, centre=centre, low=seen.low, high=seen.high)

    return [plain(metric) if metric.is_plain else next(surveyed) for metric in metrics]


def _aliased(columns: Mapping[str, str]) -> list[str]:
    return [f"{sql} AS {name}" for name, sql in columns.items()]


def _id_bytes(db: Engine, table: Table, cluster_sql: str) -> float:
    return float(one_row(db, f"SELECT avg(strlen({cluster_sql})) FROM {table.sql(0, 10_000)}")[0] or 0)


def _is_integer(db: Engine, table: Table, column: Column) -> bool:
    """Whether a column of whole numbers is stored as integers, and not as decimals."""
    return db.sql(f"SELECT {column.sql} FROM {table.sql()}").types[0].id != "decimal"
