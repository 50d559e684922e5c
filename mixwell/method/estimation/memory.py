"""Tables of cells made from arrays in memory, for simulations and for callers with no file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.estimation.cells import Cells, CellTable, Measure


@dataclass(frozen=True)
class MemoryPart:
    cells: Cells
    segments: Mapping[str, Ints]

    def load(self, metrics: Sequence[str], segment: str | None = None) -> Cells:
        chosen = {name: self.cells.metrics[name] for name in metrics}
        return replace(
            self.cells, metrics=chosen, segment=None if segment is None else self.segments[segment]
        )


def table_of_cells(
    arms: Sequence[str], cells: Cells, segments: Mapping[str, Sequence[str | None]] | None = None
) -> CellTable:
    """A table of one part. `segments` gives each cluster's value."""
    values, codes = {}, {}
    for name, labels in (segments or {}).items():
        values[name] = tuple(sorted({label for label in labels if label is not None}))
        index = {label: i for i, label in enumerate(values[name])}
        codes[name] = np.array([-1 if label is None else index[label] for label in labels], dtype=np.int64)
    clusters, units = int(cells.cluster.max(initial=-1)) + 1, int(cells.assigned.sum())
    return CellTable(tuple(arms), tuple(cells.metrics), values, clusters, units, (MemoryPart(cells, codes),))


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
    keys, cell, assigned = np.unique(cluster * len(arms) + arm, return_inverse=True, return_counts=True)
    metrics = {name: _measure(cell, values, len(keys)) for name, values in outcomes.items()}
    numbers = np.unique(keys // len(arms), return_inverse=True)[1]
    return table_of_cells(arms, Cells(numbers, keys % len(arms), assigned, metrics, row), segments)


def _measure(cell: Ints, values: Floats, cells: int) -> Measure:
    seen = ~np.isnan(values)
    cell, values = cell[seen], values[seen]
    centre = float(values.mean()) if len(values) else 0.0
    n = np.bincount(cell, minlength=cells)
    total = np.bincount(cell, values - centre, cells).astype(np.float64)
    deviations = values - centre - (total / np.maximum(n, 1))[cell]
    return Measure(centre, n, total, np.bincount(cell, deviations**2, cells).astype(np.float64))
