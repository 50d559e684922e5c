"""Cells: one row per (cluster, arm), which is all that any estimator needs from a dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Protocol

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.metric import Metric


@dataclass(frozen=True)
class Measure:
    """One metric over C cells. Outcomes are centred, so that a large offset costs no precision."""

    centre: float  # the same in every part of a table
    n: Ints  # (C,) units with an outcome
    total: Floats  # (C,) sum of outcome - centre; 0 where n is 0
    m2: Floats  # (C,) sum of squared deviations from the cell's own mean
    over: "Measure | None" = None  # a ratio's denominator, on the same units
    # (C,) sums over the same units, less a constant. Numbers come first, then indicators of text values.
    covariates: Mapping[str, Floats] = field(default_factory=dict)
    # (V, V, C) sums of products about the cell's own means, of the outcome, any denominator and each
    # covariate that is a number. None if V is 1.
    within: Floats | None = None
    values: Floats | None = None  # (Σ n,) for a quantile: each unit's outcome, not centred, cell after cell

    def take(self, cells: Ints) -> "Measure":
        """The measure of some of the cells, in the order given."""
        n, values = self.n[cells], None
        if self.values is not None:
            shift = (np.cumsum(self.n, dtype=np.int64)[cells] - np.cumsum(n, dtype=np.int64)).repeat(n)
            values = self.values[np.arange(len(shift)) + shift]
        return Measure(
            self.centre,
            n,
            self.total[cells],
            self.m2[cells],
            None if self.over is None else self.over.take(cells),
            {name: sums[cells] for name, sums in self.covariates.items()},
            None if self.within is None else self.within[..., cells],
            values,
        )

    def divided(self, unit: float) -> "Measure":
        within, values = None, None if self.values is None else self.values / unit
        if self.within is not None:
            within = self.within.copy()
            within[0] /= unit
            within[:, 0] /= unit
        centre, total, m2 = self.centre / unit, self.total / unit, self.m2 / unit / unit
        return replace(self, centre=centre, total=total, m2=m2, within=within, values=values)


@dataclass(frozen=True)
class Cells:
    """The C non-empty cells of J whole clusters, sorted by cluster."""

    cluster: Ints  # (C,) from 0 to J - 1, local to this part
    arm: Ints  # (C,) index into the table's arms
    assigned: Ints  # (C,) units assigned, with or without an outcome
    metrics: Mapping[str, Measure]
    row: Ints | None = None  # (J,) the library row that each cluster drew, where it was logged
    segment: Ints | None = None  # (J,) index into the segment's values, or -1 for none


class Part(Protocol):
    """Some whole clusters, few enough to hold in memory. It is picklable and cheap to send."""

    def load(self, metrics: Sequence[str], segment: str | None = None) -> Cells: ...


@dataclass(frozen=True)
class CellTable:
    """A dataset, as parts that share no cluster."""

    arms: tuple[str, ...]  # control first; an arm may have no cells
    metrics: tuple[str, ...]
    segments: Mapping[str, tuple[str, ...]]  # each segment's values
    clusters: int
    units: int
    parts: tuple[Part, ...]
    definitions: Mapping[str, Metric] = field(default_factory=dict)  # a metric with none is a column's mean
    caps: Mapping[str, float] = field(default_factory=dict)  # those in force

    def definition(self, metric: str) -> Metric:
        return self.definitions.get(metric) or _plain_metric(metric)


@lru_cache(maxsize=1024)
def _plain_metric(name: str) -> Metric:
    return Metric.model_construct(name=name, of=name)


@dataclass(frozen=True)
class MemoryPart:
    """A part whose cells are already in memory. `segments` has each segment's (J,) codes."""

    cells: Cells
    segments: Mapping[str, Ints]

    def load(self, metrics: Sequence[str], segment: str | None = None) -> Cells:
        chosen = {name: self.cells.metrics[name] for name in metrics}
        return replace(self.cells, metrics=chosen, segment=self.segments[segment] if segment else None)


def parts_of(table: CellTable) -> tuple[Part, ...]:
    """The table's parts, or one empty part if it has none."""
    none = np.zeros(0, dtype=np.int64)
    metrics = dict.fromkeys(table.metrics, Measure(0.0, none, np.zeros(0), np.zeros(0)))
    return table.parts or (MemoryPart(Cells(none, none, none, metrics), dict.fromkeys(table.segments, none)),)


@dataclass(frozen=True)
class _Reordered:
    part: Part
    places: Ints

    def load(self, metrics: Sequence[str], segment: str | None = None) -> Cells:
        cells = self.part.load(metrics, segment)
        return replace(cells, arm=self.places[cells.arm])


def reorder(table: CellTable, arms: tuple[str, ...]) -> CellTable:
    """The same table, with its arms in another order."""
    if arms == table.arms:
        return table
    places = np.array([arms.index(arm) for arm in table.arms])
    return replace(table, arms=arms, parts=tuple(_Reordered(part, places) for part in table.parts))


@dataclass(frozen=True)
class _Rescaled:
    part: Part
    units: Mapping[str, float]

    def load(self, metrics: Sequence[str], segment: str | None = None) -> Cells:
        cells = self.part.load(metrics, segment)
        scaled = {
            name: cells.metrics[name].divided(self.units[name]) for name in metrics if name in self.units
        }
        return replace(cells, metrics={**cells.metrics, **scaled})


def rescale(table: CellTable, units: Mapping[str, float]) -> CellTable:
    """The same table, with some metrics' outcomes as multiples of these units."""
    return replace(table, parts=tuple(_Rescaled(part, units) for part in table.parts)) if units else table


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
