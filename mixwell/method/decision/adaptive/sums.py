"""Cells of an adaptive study, summed by round and arm.

Every kind of metric is a ratio of totals: a numerator y over a denominator d, which is the units with an
outcome for a mean, and 1 for a per-cluster metric. Sums of d, y and their products are all that is needed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.estimation.cells import Cells, CellTable, Measure, Part, parts_of
from mixwell.method.estimation.sums import Sums, sum_chunks
from mixwell.method.metric import Metric
from mixwell.method.runner import ProgressRange, Runner


@dataclass(frozen=True)
class RoundLayout:
    """How a cluster's logged row gives its round and its arm.

    A screening round has the one row 0. After it, each cluster-uniform round has a row for each arm.
    """

    arms: int
    rounds: int
    screened: bool

    def slots(self, rows: Ints) -> Ints:
        """round × arms + arm, or arms − 1 for a cluster of the screening round."""
        return rows.astype(np.int64) + (self.arms - 1 if self.screened else 0)


@dataclass(frozen=True)
class RatioSums(Sums):
    """The sums of d, y, d², dy and y², on the first axis."""

    uniform: Floats  # (5, R, A) over the clusters of cluster-uniform rounds
    mixed_cells: Floats  # (5, A) over the cells of the screening round
    mixed_clusters: Floats  # (5,) over its clusters


@dataclass(frozen=True)
class RoundSums(Sums):
    clusters: Ints  # (R, A) of cluster-uniform rounds
    screened: int  # clusters of the screening round
    sizes: RatioSums  # the square root of a cluster's units, in which skewed sizes show a change sooner
    metrics: dict[str, RatioSums]
    missing: dict[str, RatioSums]  # the share of units with no outcome, for metrics that lack any


@dataclass(frozen=True)
class CovariateSums(Sums):
    gram: Floats  # over clusters, of (1, y, d, units with an outcome, each covariate's total)

    def coefficients(self) -> Floats:
        """What to subtract from y for each unit with an outcome, then for each covariate's total."""
        totals, count = self.gram[0], len(self.gram) - 4
        if totals[2] == 0 or totals[3] == 0 or totals[0] < _CLUSTERS_PER_COVARIATE * count:
            return np.zeros(count + 1)
        means = totals[4:] / totals[3]
        centred = np.hstack([np.zeros((count, 3)), -means[:, None], np.eye(count)])
        residual = np.concatenate([[0, 1, -totals[1] / totals[2]], np.zeros(count + 1)])
        normal = centred @ self.gram @ centred.T
        # Scaled by the uncentred totals, so that a constant covariate is dropped whatever its units.
        scale = np.sqrt(np.maximum(np.diag(self.gram)[4:], 1e-300))
        values, vectors = np.linalg.eigh(normal / np.outer(scale, scale))
        kept = vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10]) / scale[:, None]
        slopes = kept @ (kept.T @ centred @ self.gram @ residual)
        return np.concatenate([[-slopes @ means], slopes])


_CLUSTERS_PER_COVARIATE = 10


def centre_of(metric: Metric, measure: Measure) -> float:
    """What was taken off each unit's outcome. Only a mean per unit is summed that way."""
    return measure.centre if metric.over is None and metric.per == "unit" else 0.0


def sum_table(
    table: CellTable, metrics: Sequence[Metric], layout: RoundLayout, runner: Runner
) -> tuple[RoundSums, dict[str, float]]:
    """A table's sums, and each metric's centre. Progress runs from 0 to 1."""
    parts, adjusted = parts_of(table), [metric for metric in metrics if metric.covariates]
    coefficients, share = {}, 0.5 / max(len(adjusted), 1)
    for i, metric in enumerate(adjusted):
        within = ProgressRange(runner, i * share, (i + 1) * share)
        found = sum_chunks(within, partial(_covariates_of_part, metric), parts, 10_000)
        coefficients[metric.name] = found.coefficients()
    entries = 10 * (len(metrics) + 1) * layout.rounds * layout.arms
    chunk = partial(_sum_part, metrics, layout, coefficients)
    sums = sum_chunks(ProgressRange(runner, 0.5, 1), chunk, parts, entries)
    return sums, runner.map(partial(_centres, metrics), parts[:1], until=1)[0]


def _covariates_of_part(metric: Metric, part: Part) -> CovariateSums:
    cells = part.load([metric.name])
    measure = cells.metrics[metric.name]
    columns = [*_numerator_and_denominator(metric, measure), measure.n, *measure.covariates.values()]
    totals = np.array([np.bincount(cells.cluster, column) for column in columns], dtype=np.float64)
    totals = np.vstack([np.ones(totals.shape[1]), totals])
    return CovariateSums(totals @ totals.T)


def _sum_part(
    metrics: Sequence[Metric], layout: RoundLayout, coefficients: Mapping[str, Floats], part: Part
) -> RoundSums:
    return sum_cells(part.load([metric.name for metric in metrics]), metrics, layout, coefficients)


def _centres(metrics: Sequence[Metric], part: Part) -> dict[str, float]:
    cells = part.load([metric.name for metric in metrics])
    return {metric.name: centre_of(metric, cells.metrics[metric.name]) for metric in metrics}


def sum_cells(
    cells: Cells, metrics: Sequence[Metric], layout: RoundLayout, coefficients: Mapping[str, Floats]
) -> RoundSums:
    """A cluster counts whole under the arm of its row, even if a later round gave it another."""
    groups = _Groups(cells, layout)
    sums, missing = {}, {}
    for metric in metrics:
        measure = cells.metrics[metric.name]
        y, d = _numerator_and_denominator(metric, measure)
        if metric.name in coefficients:
            y = y - coefficients[metric.name] @ np.array([measure.n, *measure.covariates.values()])
        sums[metric.name] = groups.sums(y, None if metric.per == "cluster" else d)
        if metric.per == "unit" and metric.missing == "skip":
            missing[metric.name] = groups.sums(cells.assigned - measure.n, cells.assigned)
    counts = np.bincount(groups.slots, minlength=layout.rounds * layout.arms).reshape(-1, layout.arms)
    roots = cells.assigned / np.sqrt(np.bincount(cells.cluster, cells.assigned))[cells.cluster]
    return RoundSums(counts, int(groups.mixed.sum()), groups.sums(roots, None), sums, missing)


def _numerator_and_denominator(metric: Metric, measure: Measure) -> tuple[Floats, Floats]:
    y = measure.total + measure.n * (measure.centre - centre_of(metric, measure))
    if measure.over is None:
        return y, measure.n.astype(np.float64)
    return y, measure.over.total + measure.n * measure.over.centre


class _Groups:
    """Which sums each of a part's clusters and cells belongs to."""

    def __init__(self, cells: Cells, layout: RoundLayout) -> None:
        rows = np.zeros(0, dtype=np.int64) if cells.row is None else cells.row
        self.cells, self.layout = cells, layout
        self.mixed = (rows == 0) & layout.screened
        self.slots = layout.slots(rows[~self.mixed])

    def sums(self, y: Floats | Ints, d: Floats | Ints | None) -> RatioSums:
        """From each cell's y and d. With no d, each cluster's is 1, and mixed cells say nothing."""
        cells, mixed, arms = self.cells, self.mixed, self.layout.arms
        ys = np.bincount(cells.cluster, y, len(mixed))
        ds = np.ones(len(mixed)) if d is None else np.bincount(cells.cluster, d, len(mixed))
        uniform = _moments(self.slots, ds[~mixed], ys[~mixed], self.layout.rounds * arms)
        by_arm, whole = np.zeros((5, arms)), np.zeros(5)
        if mixed.any():
            whole = _moments(np.zeros(mixed.sum(), dtype=np.int64), ds[mixed], ys[mixed], 1)[:, 0]
            if d is not None:
                inside = mixed[cells.cluster]
                by_arm = _moments(cells.arm[inside], d[inside], y[inside], arms)
        return RatioSums(uniform.reshape(5, -1, arms), by_arm, whole)


def _moments(groups: Ints, d: Floats | Ints, y: Floats | Ints, count: int) -> Floats:
    d, y = d.astype(np.float64), y.astype(np.float64)
    return np.array([np.bincount(groups, column, count) for column in (d, y, d * d, d * y, y * y)], float)
