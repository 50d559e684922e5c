"""Sums of products of cells' totals, and the errors that follow from them with no second pass.

A cell has v columns: its number of units, then its sums of the outcome, of any denominator and of each
covariate. A cell's residual is a combination of these, so its square can be summed before the fit is known.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from mixwell.method.arrays import Bools, Floats
from mixwell.method.estimation.cells import Measure
from mixwell.method.estimation.kernel import Estimates, contrast_variances
from mixwell.method.estimation.sample import Block, Sample
from mixwell.method.estimation.sums import Sums

UNLIKELY = 0.01  # the level of the checks on cluster sizes, missing outcomes and covariates


def columns_of(measure: Measure) -> list[Floats]:
    """The v columns, each (C,)."""
    over = [] if measure.over is None else [measure.over.total]
    return [measure.n.astype(np.float64), measure.total, *over, *measure.covariates.values()]


def within_of(measure: Measure) -> Floats:
    """(V, V, C) products about each cell's own means, of the V columns that follow the first."""
    return measure.m2[None, None] if measure.within is None else measure.within


@dataclass(frozen=True)
class PairCounts(Sums):
    """How units with an outcome share clusters."""

    units: Floats  # (A,)
    pairs: Floats  # (A, A) Σ n nᵀ over clusters
    either: Floats  # (A - 1,) clusters that hold an arm or control

    @classmethod
    def of(cls, sample: Sample) -> Self:
        n = sample.by_cluster([arm.n for arm in sample.arms])
        either = np.count_nonzero(n[1:] + n[0], axis=1).astype(np.float64)
        return cls(n.sum(axis=1), n @ n.T, either)

    def pooled_errors(self, covariance: Floats, squares: float) -> Floats:
        """(A - 1,) DM's errors if each arm had the variance of all clusters together.

        A small arm can miss the rare bad clusters, and then its own error is too low. `covariance` is that of
        the arms' means, and `squares` is Σ e² over the units' residuals.
        """
        n, others = np.maximum(self.units, 1), self.pairs - np.diag(self.units)
        neighbours = others.sum(axis=1, keepdims=True)
        # The chance that another unit of a unit's cluster is in each arm, over that arm's size.
        beside = np.where(neighbours > 0, others / np.maximum(neighbours, 1), np.eye(len(n))) / n
        together = np.maximum(beside.diagonal()[1:] + beside[0, 0] - beside[1:, 0] - beside[0, 1:], 0)
        products = self.units @ covariance @ self.units - squares  # Σ e e′ over pairs in one cluster
        variance = (squares * (1 / n[1:] + 1 / n[0]) + products * together) / n.sum()
        return np.asarray(np.sqrt(np.maximum(variance, 0)))


@dataclass(frozen=True)
class MomentSums(Sums):
    """Products of the columns c of some cells."""

    counts: PairCounts
    between: Floats  # (A, v, v) Σ c cᵀ / n over each arm's cells
    within: Floats  # (A, V, V)
    products: Floats  # (A, v, A, v) Σ c cᵀ over clusters
    present: Floats  # (A, v) cells in which each column is not zero

    @classmethod
    def of(cls, block: Block, columns: list[Floats], within: Floats) -> Self:
        """From v (C,) columns and (V, V, C) products, in the block's order."""
        sample, table = block.sample_of(columns[0], columns[1]), np.array(columns)
        arms = [table[:, span] for span in block.spans]
        shape = (len(arms), len(table))
        if block.mixed:
            products = sample.outer(arms).reshape(*shape, *shape)
        else:
            products = np.einsum("ml,mij->milj", np.eye(len(arms)), np.array([c @ c.T for c in arms]))
        return cls(
            PairCounts.of(sample),
            np.array([c / np.maximum(c[0], 1) @ c.T for c in arms]),
            np.array([within[..., span].sum(axis=-1) for span in block.spans]),
            products,
            np.array([np.count_nonzero(c, axis=1) for c in arms], dtype=np.float64),
        )

    @classmethod
    def of_measure(cls, block: Block, measure: Measure) -> Self:
        columns = [column[block.order] for column in columns_of(measure)]
        return cls.of(block, columns, within_of(measure)[..., block.order])

    @classmethod
    def of_share(cls, block: Block, units: Floats, some: Floats) -> Self:
        """Of an outcome that is 1 for `some` of each cell's (C,) `units`, and 0 for the rest."""
        return cls.of(block, [units, some], (some * (1 - some / np.maximum(units, 1)))[None, None])

    @classmethod
    def of_missing(cls, block: Block, measure: Measure) -> Self:
        return cls.of_share(block, block.assigned, block.assigned - measure.n[block.order])

    @property
    def means(self) -> Floats:
        """(A, v) of each column per unit."""
        return np.asarray(self.between[:, 0] / np.maximum(self.counts.units, 1)[:, None])

    def squares(self, weights: Floats) -> tuple[float, float]:
        """Σ e² between and within cells, where e is each arm's (A, v) combination of the columns."""
        inner = weights[:, 1 : 1 + self.within.shape[-1]]
        between = np.vecdot(weights, np.matvec(self.between, weights)).sum()
        return max(float(between), 0), max(float(np.vecdot(inner, np.matvec(self.within, inner)).sum()), 0)

    def errors(self, estimate: Floats, residuals: Floats, slopes: int = 0) -> tuple[Estimates, Floats]:
        """DM's errors, and the (A, A) covariance of the arms' means, from (A, v) combinations of the columns.

        This is CR2 with each arm's mean leverage in place of each cell's own. They agree as leverages fall.
        """
        n, cells, pairs = np.maximum(self.counts.units, 1), self.present[:, 0], self.counts.pairs
        free = 1 - pairs.diagonal() / n**2 - slopes / np.maximum(cells, 1)
        usable = (free > 1e-9) & (cells > 0)
        free = np.where(usable, free, 1)
        weights = residuals / (n * np.sqrt(free))[:, None]
        covariance = np.einsum("mi,milj,lj->ml", weights, self.products, weights)
        fourth = pairs / np.outer(n, n) ** 2
        own = fourth.diagonal() / free
        df = (1 / n[1:] + 1 / n[0]) ** 2 / np.maximum(own[1:] + own[0] + 2 * fourth[1:, 0], 1e-300)
        known = usable[1:] & usable[0] & np.isfinite(estimate)
        se = np.where(known, np.sqrt(contrast_variances(covariance)), np.nan)
        df = np.where(known, np.maximum(df, 1), np.nan)
        return Estimates(estimate, se, df, np.zeros_like(known)), covariance

    def differs(self, column: int, tests: int = 1) -> Bools:
        """(A - 1,) whether a column's mean differs from control's beyond chance, as one of some `tests`."""
        pair = self._only(column)
        means = pair.means[:, 1]
        residuals = np.column_stack([-means, np.ones_like(means)])
        gaps, covariance = pair.errors(means[1:] - means[0], residuals)
        se = np.maximum(gaps.se, self.counts.pooled_errors(covariance, sum(pair.squares(residuals))))
        reach = -special.stdtrit(gaps.df, UNLIKELY / 2 / tests / len(gaps.df)) * se
        return np.asarray(np.abs(gaps.estimate) > reach + 1e-9 * np.abs(means).max())

    def _only(self, column: int) -> Self:
        """The first column and one other."""
        columns, inner = [0, column], slice(column - 1, column)
        return replace(
            self,
            between=self.between[:, columns][..., columns],
            within=self.within[:, inner, inner],
            products=self.products[:, columns][..., columns],
            present=self.present[:, columns],
        )
