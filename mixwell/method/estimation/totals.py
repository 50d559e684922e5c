"""Metrics per cluster, and the check on cluster sizes, which is one of them.

If no cluster mixes arms, each cluster's total is one observation of its arm. Otherwise the totals are
regressed on the probabilities of the row that the cluster drew, which no arm can have changed. Either way the
regressors take few values, so each value's count, mean and spread give CR2 exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from mixwell.method.arrays import Floats, Ints
from mixwell.method.design.library import Library
from mixwell.method.estimation.cells import Measure
from mixwell.method.estimation.effects import ArmMeans, rounding_of
from mixwell.method.estimation.fit import LEVERAGE_TOLERANCE, Gram, solve
from mixwell.method.estimation.kernel import Estimates, contrast_variances
from mixwell.method.estimation.moments import UNLIKELY
from mixwell.method.estimation.results import ClusterSize
from mixwell.method.estimation.sample import Block
from mixwell.method.estimation.sandwich import NEGLIGIBLE_WEIGHT, Variance
from mixwell.method.estimation.sums import Sums

NO_ROWS = (
    "Clusters mix arms, and the probabilities that each cluster drew are not known, so a cluster's total "
    "cannot be put down to an arm. It needs a cluster-uniform design, or an experiment that Mixwell logged."
)
SAME_ROW = (
    "Every cluster mixes the arms with the same probabilities, so a cluster's total cannot be put down to an "
    "arm. It needs a design with rho_t above 0."
)


@dataclass(frozen=True)
class GroupedTotals:
    """Clusters' totals in G groups."""

    count: Floats
    mean: Floats
    spread: Floats  # the root of the sum of squared deviations, which does not underflow as that sum would

    @classmethod
    def of(cls, totals: Floats, group: Ints, groups: int) -> Self:
        first = float(totals[0]) if len(totals) else 0.0
        count = np.bincount(group, minlength=groups).astype(np.float64)
        mean = np.bincount(group, totals - first, groups) / np.maximum(count, 1)
        deviations = totals - first - mean[group]
        size = float(np.abs(deviations).max(initial=0)) or 1.0
        spread = size * np.sqrt(np.bincount(group, (deviations / size) ** 2, groups))
        return cls(count, (mean + first) * (count > 0), spread)

    def __add__(self, other: Self) -> Self:
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        spread = np.hypot(np.hypot(self.spread, other.spread), gap * np.sqrt(self.count * share))
        return type(self)(count, self.mean + gap * share, spread)


@dataclass(frozen=True)
class ClusterTotals(Sums):
    """Clusters' totals by arm, which serves if none is mixed, and by library row, where that was logged."""

    by_arm: GroupedTotals
    by_row: GroupedTotals | None

    @classmethod
    def of(cls, block: Block, totals: Floats, rows: int) -> Self:
        arm = np.zeros(len(totals), dtype=np.int64)
        for m, span in enumerate(block.spans):
            arm[block.cluster[span]] = m
        by_row = GroupedTotals.of(totals, block.row, rows) if rows and block.row is not None else None
        return cls(GroupedTotals.of(totals, arm, len(block.spans)), by_row)

    @classmethod
    def of_measure(cls, block: Block, measure: Measure, rows: int) -> Self:
        sums = measure.total[block.order] + measure.n[block.order] * measure.centre
        return cls.of(block, block.by_cluster(sums), rows)

    def fit(self, mixed: bool, library: Library | None, variance: Variance = "cr2") -> "TotalsFit | str":
        """The fit, or the reason that there is none."""
        if not mixed:
            return _regress(self.by_arm, np.eye(len(self.by_arm.count)), variance)
        if library is not None and len(library.weights) == 1:
            return SAME_ROW
        if library is None or self.by_row is None or self.by_row.count.sum() < self.by_arm.count.sum():
            return NO_ROWS
        return _regress(self.by_row, library.vectors, variance)


@dataclass(frozen=True)
class TotalsFit:
    """The mean total under each arm's rollout. Figures are in multiples of `unit`."""

    unit: float
    centre: float
    levels: Floats  # (A,) less the centre; NaN where it is not identified
    means: ArmMeans
    residual_variance: float
    spread: float  # the standard deviation of all totals
    null_errors: Floats  # (A - 1,) the errors if no arm had any effect

    @property
    def rounding(self) -> float:
        return rounding_of(self.spread, self.centre)

    @property
    def totals(self) -> list[float | None]:
        return [
            None if np.isnan(level) else float((self.centre + level) * self.unit) for level in self.levels
        ]


def _regress(totals: GroupedTotals, vectors: Floats, variance: Variance) -> TotalsFit:
    seen, arms = totals.count > 0, vectors.shape[1]
    x, count, mean, spread = vectors[seen], totals.count[seen], totals.mean[seen], totals.spread[seen]
    clusters, centre = float(count.sum()), float(mean[count.argmax()]) if seen.any() else 0.0
    unit = float(max(spread.max(initial=0), np.abs(mean).max(initial=0))) or 1.0
    y, within, size = (mean - centre) / unit, (spread / unit) ** 2, np.array([clusters])
    fit = solve(Gram(((x.T * count) @ x)[None], (x.T @ (count * y))[None], size, size, size[0]))
    levels = np.where(fit.estimable(np.eye(arms)[:, None])[0][:, 0], fit.coefficients[0], np.nan)

    whitened, squares = x @ fit.own[0], within + count * (y - x @ fit.coefficients[0]) ** 2
    h, weights = (whitened**2).sum(axis=1), whitened @ fit.own[0].T
    free, left = 1 - h >= LEVERAGE_TOLERANCE, max(clusters - float(fit.rank), 1)
    inflation = free / np.maximum(1 - h, LEVERAGE_TOLERANCE) if variance == "cr2" else free * clusters / left
    covariance = (weights.T * squares * inflation) @ weights
    contrast = (weights[:, 1:] - weights[:, :1]).T ** 2  # (A - 1, G)
    whole, estimate = contrast @ count, levels[1:] - levels[0]
    known = np.isfinite(estimate) & (contrast @ ~free <= NEGLIGIBLE_WEIGHT * whole)
    df = [
        _degrees(s * inflation, count, whitened, h) if variance == "cr2" else clusters - 1 for s in contrast
    ]
    se = np.where(known, np.sqrt(contrast_variances(covariance)), np.nan)
    effects = Estimates(estimate, se, np.where(known, df, np.nan), np.zeros_like(known))

    residual = float(squares.sum()) / left
    overall = float((within + count * (y - count @ y / max(clusters, 1)) ** 2).sum()) / max(clusters - 1, 1)
    means = ArmMeans(effects, float(levels[0]), covariance).guarded_by(np.sqrt(residual * whole))
    return TotalsFit(unit, centre / unit, levels, means, residual, overall**0.5, np.sqrt(overall * whole))


def _degrees(s: Floats, count: Floats, whitened: Floats, h: Floats) -> float:
    """Satterthwaite's degrees of freedom, from each group's (G,) squared weight."""
    absorbed = (whitened.T * (count * s)) @ whitened
    denominator = float((count * s) @ (s * (1 - 2 * h)) + (absorbed**2).sum())
    return max(float((count * s) @ (1 - h)) ** 2 / denominator, 1) if denominator > 0 else 1


def check_cluster_size(
    arms: Sequence[str], sizes: ClusterTotals | None, mixed: bool, library: Library | None
) -> ClusterSize:
    """Whether an arm changes the number of units in a cluster, which the sample-ratio check cannot see."""
    fit = NO_ROWS if sizes is None else sizes.fit(mixed, library)
    if isinstance(fit, str):
        return ClusterSize(units_per_cluster=[None] * len(arms), unavailable=fit)
    effects = fit.means.effects
    tested = np.flatnonzero(np.isfinite(effects.se))
    if not len(tested):
        reason = "There are too few clusters to compare any arm with control."
        return ClusterSize(units_per_cluster=fit.totals, unavailable=reason)
    t = np.abs(effects.estimate) / np.maximum(np.maximum(fit.means.guarded, fit.null_errors), 1e-9)
    p = np.minimum(2 * special.stdtr(effects.df, -t)[tested] * len(tested), 1)
    changed = [arms[i + 1] for i in tested[p < UNLIKELY]]
    return ClusterSize(not changed, float(p.min()), fit.totals, changed)
