"""Cells laid out for regression: one layout for sparse real data and for dense batches of replications.

Real data are read in blocks of whole clusters, small enough for dense arithmetic to stay in the CPU's cache.
Shapes: `...` is any leading batch, J clusters, A arms, d regressors, C cells. The long axis comes last, which
is what makes numpy fast when d is small.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.estimation.cells import Cells

BLOCK_ENTRIES = 2**20
BLOCK_CLUSTERS = (4096, 32_768)


@dataclass(frozen=True)
class ArmCells:
    """One arm's cells. A cell with no outcomes may be present; it counts for nothing."""

    rows: Ints | slice  # which clusters they are in
    x: Floats  # (..., d, C)
    n: Floats  # (..., C) units with an outcome
    total: Floats  # (..., C) their sum

    def residuals(self, coefficients: Floats) -> Floats:
        """(..., C) each cell's sum of residuals, from (..., d) coefficients."""
        return self.total - self.n * combine(coefficients, self.x)

    def spread(self, values: Floats, clusters: int) -> Floats:
        """(..., J) from (..., C) values, with zeros where the arm has no cell."""
        if isinstance(self.rows, slice):
            return values
        table = np.zeros((*values.shape[:-1], clusters))
        for index in np.ndindex(values.shape[:-1]):  # several times as fast as indexing two axes at once
            table[index][self.rows] = values[index]
        return table

    def pick(self, table: Floats) -> Floats:
        """(..., C) from (..., J) values."""
        return table if isinstance(self.rows, slice) else table.take(self.rows, axis=-1)


@dataclass(frozen=True)
class Sample:
    """Some whole clusters, with one metric and one model's regressors."""

    arms: tuple[ArmCells, ...]
    observed: Floats  # (..., J) units with an outcome
    covariates: int = 0  # how many of the regressors, the last, are covariates

    @classmethod
    def dense(cls, counts: Floats | Ints, totals: Floats, basis: Floats) -> Self:
        """From (..., J, A) counts and sums of outcomes, when every unit has an outcome."""
        n = np.ascontiguousarray(counts.mT, dtype=np.float64)
        sums, sizes = np.ascontiguousarray(totals.mT), n.sum(axis=-2)
        x = basis.T @ n / np.maximum(sizes, 1)[..., None, :]
        arms = (ArmCells(slice(None), x, n[..., m, :], sums[..., m, :]) for m in range(len(basis)))
        return cls(tuple(arms), sizes)

    def residuals(self, coefficients: Floats) -> list[Floats]:
        """Each arm's (..., C) sums of residuals, from (..., A, d) coefficients."""
        return [arm.residuals(coefficients[..., m, :]) for m, arm in enumerate(self.arms)]

    def without_slopes(self) -> Self:
        """The same cells with an intercept and any covariates, whose fit is the difference in means."""
        arms = tuple(replace(a, x=np.ones_like(a.x[..., :1, :])) for a in self.arms)
        flat = replace(self, arms=arms, covariates=0)
        return flat.with_covariates([a.x[-self.covariates :] for a in self.arms]) if self.covariates else flat

    def with_covariates(self, means: list[Floats]) -> Self:
        """With each arm's (k, C) covariates as further regressors."""
        arms = tuple(replace(a, x=np.vstack([a.x, z])) for a, z in zip(self.arms, means, strict=True))
        return replace(self, arms=arms, covariates=len(means[0]))

    def weighted(self, weights: Floats) -> Self:
        """Each cluster counted (..., J) times in a fit, as a bootstrap or a fold asks."""
        pairs = ((arm, weights[..., arm.rows]) for arm in self.arms)
        arms = tuple(replace(arm, n=arm.n * w, total=arm.total * w) for arm, w in pairs)
        return replace(self, arms=arms, observed=self.observed * weights)

    def by_cluster(self, values: list[Floats]) -> Floats:
        """(..., A, J) from one (..., C) array per arm, with zeros where an arm has no cell."""
        table = np.zeros((*values[0].shape[:-1], len(values), self.observed.shape[-1]))
        for m, (arm, value) in enumerate(zip(self.arms, values, strict=True)):
            table[..., m, :][..., arm.rows] = value
        return table

    def outer(self, scores: list[Floats]) -> Floats:
        """(A·k, A·k) Σ s sᵀ over clusters, where s stacks a cluster's (k, C) scores in each arm."""
        table = np.zeros((len(scores), len(scores[0]), len(self.observed)))
        for block, arm, score in zip(table, self.arms, scores, strict=True):
            for row, values in zip(block, score, strict=True):
                row[arm.rows] = values
        flat = table.reshape(table.shape[0] * table.shape[1], table.shape[2])
        return flat @ flat.T


def combine(weights: Floats, x: Floats) -> Floats:
    """(..., C) the (..., d) weighted sum of the rows of (..., d, C)."""
    if x.shape[-2] == 1:  # matmul has no fast path for an inner length of one
        return weights * x[..., 0, :]
    return (weights[..., None, :] @ x)[..., 0, :]


def transform(matrix: Floats, x: Floats) -> Floats:
    """(..., k, C) the transpose of a (..., d, k) matrix times (..., d, C)."""
    return matrix.mT * x if x.shape[-2] == 1 else matrix.mT @ x


@dataclass(frozen=True)
class Block:
    """J whole clusters, with their cells in order of arm."""

    source: Cells
    cells: slice  # of the source
    order: Ints  # (C,) each cell's place in the source
    cluster: Ints  # (C,)
    spans: list[slice]  # each arm's cells
    assigned: Floats  # (C,)
    counts: Floats  # (A, J) units assigned
    sizes: Floats  # (J,)
    row: Ints | None  # (J,)
    regressors: list[Floats]  # each arm's (d, C)

    @property
    def mixed(self) -> bool:
        return len(self.cluster) > len(self.sizes)

    def sample(self, metric: str) -> Sample:
        measure = self.source.metrics[metric]
        return self.sample_of(measure.n[self.order].astype(np.float64), measure.total[self.order])

    def sample_of(self, n: Floats, total: Floats) -> Sample:
        """A sample of any outcome, from its (C,) counts and sums."""
        pairs = zip(self.spans, self.regressors, strict=True)
        arms = tuple(ArmCells(self.cluster[span], x, n[span], total[span]) for span, x in pairs)
        return Sample(arms, self.by_cluster(n))

    def by_cluster(self, values: Floats) -> Floats:
        """(J,) sums of (C,) values."""
        return np.asarray(np.bincount(self.cluster, values, len(self.sizes)), dtype=np.float64)


def blocks(cells: Cells, basis: Floats, coupled: bool = False) -> Iterator[Block]:
    """At least one block, so that an empty part still gives sums of the right shape.

    The second pass of a `coupled` fit can hold an A × A matrix for each cluster, so its blocks are smaller.
    """
    clusters = int(cells.cluster[-1]) + 1 if len(cells.cluster) else 0
    step = int(np.clip(BLOCK_ENTRIES // basis.size, *BLOCK_CLUSTERS))
    if coupled:
        step = min(step, 2 * BLOCK_ENTRIES // len(basis) ** 2)
    for first in range(0, max(clusters, 1), step):
        yield _block(cells, first, min(first + step, clusters), basis)


def _block(cells: Cells, first: int, last: int, basis: Floats) -> Block:
    start, stop = np.searchsorted(cells.cluster, np.array([first, last], dtype=cells.cluster.dtype))
    arm = cells.arm[start:stop].astype(np.uint8)  # a byte sorts in linear time
    order = np.argsort(arm, kind="stable")
    edges = np.searchsorted(arm[order], np.arange(len(basis) + 1, dtype=np.uint8))
    spans = [slice(*edges[m : m + 2]) for m in range(len(basis))]
    order += start
    cluster, assigned = cells.cluster[order] - first, cells.assigned[order].astype(np.float64)
    counts = np.zeros((len(basis), last - first))
    for units, span in zip(counts, spans, strict=True):
        units[cluster[span]] = assigned[span]
    sizes = counts.sum(axis=0)
    x = basis.T @ counts / np.maximum(sizes, 1)
    row = None if cells.row is None else cells.row[first:last]
    regressors = [x.take(cluster[span], axis=1) for span in spans]
    return Block(cells, slice(start, stop), order, cluster, spans, assigned, counts, sizes, row, regressors)


def split(cells: Cells, labels: Ints) -> Iterator[tuple[int, Cells]]:
    """The cells of each distinct one of the clusters' (J,) labels."""
    of_cell = labels[cells.cluster]
    order = np.argsort(of_cell, kind="stable")
    values, starts = np.unique(of_cell[order], return_index=True)
    for value, chosen in zip(values, np.split(order, starts[1:]), strict=False):
        old = cells.cluster[chosen]
        cluster = np.cumsum(np.diff(old, prepend=old[0]) > 0, dtype=np.int64)
        metrics = {name: measure.take(chosen) for name, measure in cells.metrics.items()}
        row = None if cells.row is None else cells.row[old[np.diff(old, prepend=-1) > 0]]
        yield int(value), Cells(cluster, cells.arm[chosen], cells.assigned[chosen], metrics, row)
