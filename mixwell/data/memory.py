"""Cells from arrays that need no checking, as in a simulation."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from mixwell.data.builder import build_cells, choose_centre
from mixwell.method.arrays import Floats, Ints
from mixwell.method.estimation.cells import Cells, CellTable, Measure, table_of_cells


def table_of_units(
    arms: Sequence[str],
    cluster: Ints,
    arm: Ints,
    outcomes: Mapping[str, Floats],
    row: Ints | None = None,
    segments: Mapping[str, Sequence[str | None]] | None = None,
) -> CellTable:
    """From one entry per unit, in any order. NaN is a missing outcome.

    `row` and `segments` have one entry per cluster, in the order of the sorted cluster numbers.
    """
    centres = [_centre(values[~np.isnan(values)]) for values in outcomes.values()]
    centred = {f"x_{i}": values - centres[i] for i, values in enumerate(outcomes.values())}
    built = build_cells(pa.table({"cluster_id": cluster, "arm": arm, **centred}))
    cells = {name: built[name].to_numpy() for name in built.column_names}
    measures = {
        name: Measure(centres[i], cells[f"n_{i}"], cells[f"total_{i}"], cells[f"m2_{i}"])
        for i, name in enumerate(outcomes)
    }
    keys = (cells[name].astype(np.int64) for name in ("cluster", "arm"))
    return table_of_cells(arms, Cells(next(keys), next(keys), cells["assigned"], measures, row), segments)


def _centre(seen: Floats) -> float:
    return choose_centre(float(seen.min()), float(seen.max()), float(seen.mean())) if len(seen) else 0.0
