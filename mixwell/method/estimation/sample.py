"""Cells laid out for regression: one layout for sparse real data and for dense batches of replications.

Shapes: `...` is any leading batch, J clusters, A arms, d regressors, C the cells of one arm. The long axis
comes last, which is what makes numpy fast when d is small.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mixwell.method.arrays import Floats, Ints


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


@dataclass(frozen=True)
class Sample:
    """Some whole clusters, with one metric and one model's regressors."""

    arms: tuple[ArmCells, ...]
    observed: Floats  # (..., J) units with an outcome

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
        """The same cells with an intercept alone, whose fit is the difference in means."""
        return replace(self, arms=tuple(replace(a, x=np.ones_like(a.x[..., :1, :])) for a in self.arms))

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
