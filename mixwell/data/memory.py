"""Cells from arrays that need no checking, as in a simulation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from mixwell.data.builder import build_cells, choose_centre
from mixwell.data.definitions import LocalRows, MetricLayout, survey_metrics, unit_columns
from mixwell.data.stored_metrics import StoredMetric
from mixwell.method.arrays import Floats, Ints
from mixwell.method.estimation.cells import Cells, CellTable, table_of_cells
from mixwell.method.metric import Metric, as_metric


def table_of_units(
    arms: Sequence[str],
    cluster: Ints,
    arm: Ints,
    columns: Mapping[str, Any],
    row: Ints | None = None,
    segments: Mapping[str, Sequence[str | None]] | None = None,
    metrics: Sequence[Metric] = (),
) -> CellTable:
    """From one entry per unit, in any order. NaN is missing. With no `metrics`, each column is one.

    `row` and `segments` have one entry per cluster, in the order of the sorted cluster numbers.
    """
    layouts, units = _defined(columns, metrics, len(arm)) if metrics else _plain(columns)
    built = build_cells(pa.table({"cluster_id": cluster, "arm": arm, **units}))
    numbers, cell_arms, assigned = (
        built[n].to_numpy().astype(np.int64) for n in ("cluster", "arm", "assigned")
    )
    measures = {
        layout.metric.name: StoredMetric(layout.metric, i, layout).measure(built, assigned)
        for i, layout in enumerate(layouts)
    }
    table = table_of_cells(arms, Cells(numbers, cell_arms, assigned, measures, row), segments)
    caps = {layout.metric.name: layout.cap for layout in layouts if layout.cap is not None}
    return replace(table, definitions={metric.name: metric for metric in metrics}, caps=caps)


def _plain(columns: Mapping[str, Floats]) -> tuple[list[MetricLayout], dict[str, Any]]:
    """Without DuckDB, whose start would be most of a small simulation's time."""
    layouts = []
    for name, values in columns.items():
        seen = values[~np.isnan(values)]
        centre = choose_centre(float(seen.min()), float(seen.max()), float(seen.mean())) if len(seen) else 0.0
        layouts.append(MetricLayout(metric=as_metric(name), centre=centre))
    return layouts, {f"x_{i}": values - layouts[i].centre for i, values in enumerate(columns.values())}


def _defined(
    columns: Mapping[str, Any], metrics: Sequence[Metric], size: int
) -> tuple[list[MetricLayout], dict[str, Any]]:
    arrays = {f"c{i}": pa.array(values, from_pandas=True) for i, values in enumerate(columns.values())}
    places = dict(zip(columns, arrays, strict=True))
    texts = {name: place for name, place in places.items() if pa.types.is_string(arrays[place].type)}
    with duckdb.connect(config={"threads": 1}) as db:
        db.register("units", pa.table(arrays | {"line": np.arange(size)}))
        rows = LocalRows(db, "units", {name: f"{place}::DOUBLE" for name, place in places.items()}, texts)
        layouts = survey_metrics(rows, metrics)
        wanted = unit_columns(rows, layouts)
        units = db.sql(f"SELECT {', '.join(wanted.values())} FROM units").to_arrow_table()
    return layouts, dict(zip(wanted, units.columns, strict=True))
