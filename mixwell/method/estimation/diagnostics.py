"""What an analysis reports beside the effects: variance components, Wald tests and direct effects.

The spillover test adds slopes to DM, and the linearity test adds squared terms to LM. Each takes its
cluster-robust covariance from the residuals of the model without the terms: with the larger model's
residuals it rejects far too often when cluster sizes are skewed.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from mixwell.method.arrays import Floats, Ints
from mixwell.method.design.library import Library
from mixwell.method.estimation.assignment import AssignmentCounts
from mixwell.method.estimation.kernel import Estimates
from mixwell.method.estimation.results import VarianceComponents, WaldTest
from mixwell.method.estimation.sample import Block, Sample, transform
from mixwell.method.estimation.sums import Sums

SMALLEST_CHANCE = 0.02  # of an arm in any row, relative to its overall share

MAX_TERMS = 256
CLUSTERS_PER_TERM = 2


@dataclass(frozen=True)
class ResidualSums(Sums):
    """Sums of unit residuals e, each (...)."""

    units: Floats
    squares: Floats  # Σ e²
    within: Floats  # squared deviations from cell means
    within_df: Floats
    products: Floats  # Σ e e′ over ordered pairs of units in one cluster
    pairs: Floats

    @classmethod
    def of(
        cls, block: Block, m2: Floats, sample: Sample, residuals: list[Floats], weights: Floats | None = None
    ) -> Self:
        """From the (C,) squares within cells and each arm's (..., C) residual sums.

        `weights` (..., J) count the clusters of a bootstrap.
        """

        def over_cells(values: Floats) -> Floats:
            return np.asarray(
                values.sum(axis=-1) if weights is None else np.vecdot(values, weights[..., block.cluster])
            )

        def over_clusters(values: Floats) -> Floats:
            return np.asarray(values.sum(axis=-1) if weights is None else np.vecdot(values, weights))

        n, r = np.concatenate([arm.n for arm in sample.arms]), np.concatenate(residuals, axis=-1)
        floor, sizes = np.maximum(n, 1), sample.observed
        within = over_cells(m2)
        squares = within + over_cells(r * r / floor)
        totals = block.by_cluster(r) if r.ndim == 1 else sample.by_cluster(residuals).sum(axis=-2)
        products, pairs = over_clusters(totals**2) - squares, over_clusters(sizes * (sizes - 1))
        return cls(over_clusters(sizes), squares, within, over_cells(floor - 1), products, pairs)

    def bounded(self, indicators: bool) -> Self:
        """With the variance within cells held to that between them, if text covariates explain part of it."""
        if not indicators:
            return self
        excess = self.within - most_within(
            self.squares - self.within, self.within, self.units, self.within_df
        )
        return replace(
            self, squares=self.squares - excess, within=self.within - excess, products=self.products + excess
        )

    def components(self) -> tuple[Floats, Floats]:
        """σ² and τ². If no cluster has two outcomes they cannot be told apart, and σ² holds both."""
        tau2 = np.where(self.pairs > 0, np.maximum(self.products, 0) / np.maximum(self.pairs, 1), 0.0)
        rest = np.maximum(self.squares / np.maximum(self.units, 1) - tau2, 0)
        return np.where(self.within_df > 0, self.within / np.maximum(self.within_df, 1), rest), tau2

    def report(self, rounding: float) -> VarianceComponents:
        """`rounding` is the standard deviation that rounding alone could leave."""
        if self.pairs == 0:
            reason = (
                "No cluster has two outcomes, so variance within and between clusters cannot be told apart."
            )
            return VarianceComponents(unavailable=reason)
        sigma2, tau2 = map(float, self.components())
        if sigma2 + tau2 <= rounding**2:
            return VarianceComponents(0.0, 0.0, unavailable="The outcome does not vary around the model.")
        return VarianceComponents(sigma2, tau2, tau2 / (sigma2 + tau2))


def most_within(between: Floats, within: Floats, units: Floats, within_df: Floats) -> Floats:
    """The squares within cells, at most those that the squares between them imply if τ² is zero."""
    return np.asarray(np.minimum(within, between * within_df / np.maximum(units - within_df, 1)))


def direct_targets(assigned: AssignmentCounts, basis: Floats) -> Floats:
    """(A, d) the regressors of a unit that is moved to each arm, averaged over the units."""
    units = max(assigned.units.sum(), 1)
    own = assigned.clusters / units
    return np.asarray((own * np.eye(len(basis)) + (1 - own) * assigned.units / units) @ basis)


def inverse_chances(library: Library) -> Floats:
    """(A, K) each arm's weight in each row; all zero for an arm whose chance comes near zero in some row."""
    drawn = library.weights > 0
    usable = library.vectors[drawn].min(axis=0) >= SMALLEST_CHANCE * library.shares
    kept = drawn[:, None] & usable
    return np.ascontiguousarray((kept / np.where(kept, library.vectors, 1)).T)


@dataclass(frozen=True)
class HorvitzThompsonSums(Sums):
    """Horvitz–Thompson sums. d is a cluster's weighted total in an arm less that in control; n its units."""

    d: Floats  # (A - 1,)
    dd: Floats
    dn: Floats
    nn: float

    @classmethod
    def of(cls, sample: Sample, deviations: list[Floats], row: Ints, inverse: Floats) -> Self:
        """`deviations` are each arm's sums about the overall mean, so that an offset adds no noise."""
        totals = sample.by_cluster(deviations) * inverse.take(row, axis=1)
        d, n = totals[1:] - totals[0], sample.observed
        return cls(d.sum(axis=1), np.vecdot(d, d), d @ n, float(n @ n))

    def estimates(self, units: float, clusters: float) -> Estimates:
        estimate = self.d / max(units, 1)
        squares = np.maximum(self.dd - 2 * estimate * self.dn + estimate**2 * self.nn, 0)
        df = np.full_like(estimate, clusters - 1 if clusters > 1 else np.nan)
        se = np.sqrt(squares * clusters / df) / max(units, 1)
        return Estimates(estimate, se, df, np.zeros(len(df), dtype=np.bool_))


def must_pool(terms: int, clusters: float) -> bool:
    """Whether terms of each arm's own are too many, so that the test takes them as common to the arms."""
    return terms > min(MAX_TERMS, clusters / CLUSTERS_PER_TERM)


@dataclass(frozen=True)
class AddedTerms:
    """How the smaller model predicts the added terms. Only what it leaves of them can be tested."""

    predicted: Floats  # (A, d, k)
    pooled: bool


@dataclass(frozen=True)
class ScoreSums(Sums):
    """Clusters' scores for the q added terms."""

    total: Floats  # (q,)
    outer: Floats  # (q, q)
    scale: float  # Σ r² over cells; the terms lie in [0, 1], so this bounds the diagonal

    @classmethod
    def of(cls, sample: Sample, residuals: list[Floats], added: list[Floats], terms: AddedTerms) -> Self:
        """From the smaller model's sample and residuals, and each arm's (k, C) added terms."""
        columns = zip(sample.arms, residuals, added, terms.predicted, strict=True)
        scores = [(w - transform(predicted, arm.x)) * r for arm, r, w, predicted in columns]
        scale = float(sum(r @ r for r in residuals))
        if not terms.pooled:
            return cls(np.concatenate([s.sum(axis=1) for s in scores]), sample.outer(scores), scale)
        table = np.zeros((len(sample.observed), len(scores[0])))
        for arm, score in zip(sample.arms, scores, strict=True):
            table[arm.rows] += score.T
        return cls(table.sum(axis=0), table.T @ table, scale)

    def test(self, clusters: float, pooled: bool, nothing: str) -> WaldTest:
        """`nothing` is the reason to give when no term can be estimated."""
        values, vectors = np.linalg.eigh(self.outer)
        kept = values > max(1e-12 * values[-1], 1e-15 * self.scale)
        df = int(kept.sum())
        if df == 0:
            return WaldTest(unavailable=nothing)
        if df >= clusters - 1:
            return WaldTest(unavailable="There are too few clusters for the number of coefficients to test.")
        statistic = float(((self.total @ vectors[:, kept]) ** 2 / values[kept]).sum())
        return WaldTest(statistic, df, float(special.chdtrc(df, statistic)), pooled)
