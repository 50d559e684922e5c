"""Bias and variance of DM and LM from a design's moments, at a cost that does not grow with the clusters.

Both estimators regress each arm's outcomes on x = p·basis, where p is the cluster's realised shares: one
constant column gives DM, the identity gives LM, and a constant with arm features gives fewer slopes. With
the expected Gram matrix in place of the sample's, an arm's estimate is a weighted sum over independent
clusters, and its moments follow from those of the multinomial counts.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import betaln

from mixwell.method.arrays import Floats
from mixwell.method.tuning.mixing import Mixing
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.plan import Sizes, TrafficPlan

# Effective clusters in the thinnest arm from which the closed form stands in for replay.
MIN_EFFECTIVE_CLUSTERS = 30
MIN_EFFECTIVE_CLUSTERS_PER_COEFFICIENT = 16
_ROUNDING = 1e-8  # of the slopes; a library's 32-bit cuts are the coarsest source


@dataclass(frozen=True, eq=False)
class PredictedErrors:
    """How an estimator's effects, for each arm but control, differ from the rollout effects."""

    bias: Floats  # (A - 1,)
    covariance: Floats  # (A - 1, A - 1)

    @classmethod
    def of_means(cls, bias: Floats, covariance: Floats, model: Model) -> "PredictedErrors":
        """From those of every arm's mean. A bias that is only rounding is zero."""
        gaps = bias[1:] - bias[0]
        return cls(
            np.where(np.abs(gaps) > _ROUNDING * np.abs(model.spillover).max(), gaps, 0),
            against_control(covariance),
        )

    def widened(self, covariance: Floats | None) -> "PredictedErrors":
        """With an independent error added."""
        return self if covariance is None else PredictedErrors(self.bias, self.covariance + covariance)

    @property
    def sd(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.covariance), 0))

    @property
    def rmse(self) -> Floats:
        return np.hypot(self.bias, self.sd)


@dataclass(frozen=True, eq=False)
class ClosedForm:
    """One estimator under one design and plan. What does not depend on the model is computed once."""

    mixing: Mixing
    plan: TrafficPlan
    basis: Floats | None = None  # (A, k) with a constant in its span; None for DM

    def errors(self, model: Model) -> PredictedErrors:
        means = (self.exposure_gap * model.spillover).sum(axis=1)
        per_cluster = model.sigma2 * self._unit_noise + model.tau2 * self._cluster_noise + self._misfit(model)
        return PredictedErrors.of_means(means, per_cluster / self.plan.clusters, model)

    @cached_property
    def exposure_gap(self) -> Floats:
        """(A, A) the shares at which each arm is in effect evaluated, less those of its rollout.

        The bias of arm m's mean is exposure_gap_m·θ_m.
        """
        return np.asarray(np.einsum("mab,mb->ma", self.gram, self._weights) - np.eye(len(self.gram)))

    @cached_property
    def gram(self) -> Floats:
        """(A, A, A) E[n_m p pᵀ] for one cluster."""
        one, two, three, _ = self.plan.sizes.tuples
        pairs, arms = two * self.mixing.second_moment, np.arange(len(self.mixing.shares))
        gram: Floats = three * self.mixing.third_moment
        gram[arms, arms, :] += pairs
        gram[arms, :, arms] += pairs
        gram[:, arms, arms] += pairs
        gram[arms, arms, arms] += one * self.mixing.shares
        return gram

    @cached_property
    def _solver(self) -> Floats:
        """(A, A, A) each arm's inverse Gram matrix on the span of the basis."""
        basis = np.ones((len(self.gram), 1)) if self.basis is None else self.basis
        return np.asarray(basis @ np.linalg.pinv(basis.T @ self.gram @ basis, 1e-13, True) @ basis.T)

    @cached_property
    def _weights(self) -> Floats:
        """(A, A) a unit of arm m enters that arm's estimate with the weight (row m)·p / J."""
        return np.asarray(np.einsum("mam->ma", self._solver))

    @cached_property
    def _unit_noise(self) -> Floats:
        return np.diag(np.einsum("ma,mab,mb->m", self._weights, self.gram, self._weights))

    @cached_property
    def _cluster_noise(self) -> Floats:
        return cell_moments(self.mixing, self.plan.sizes, self._weights)

    def _misfit(self, model: Model) -> Floats:
        """The variance from spillover that the regression leaves out: all of it for DM, none for full LM.

        Residuals are weighted as DM weights them, which is approximate for fewer slopes that fit badly.
        """
        arms, sizes = len(self.gram), self.plan.sizes
        if self.basis is not None and self.basis.shape[1] == arms:
            return np.zeros((arms, arms))
        fitted = (self._solver @ (self.gram @ model.spillover[:, :, None]))[:, :, 0]
        residuals = (model.spillover - fitted) / (self.mixing.shares[:, None] * sizes.mean)
        moments = cell_moments(self.mixing, sizes, residuals)
        if self.plan.is_roster:  # known sizes do not vary between runs
            per_unit = (residuals * self.mixing.second_moment).sum(axis=1)
            moments -= sizes.variance * np.outer(per_unit, per_unit)
        return moments


@dataclass(frozen=True, eq=False)
class SharedSlopes:
    """The closed form of LM when all arms share their slopes.

    An arm's estimate is its mean outcome, moved along the pooled slopes from the features that its units saw
    to those of its rollout. A cluster's weight in that is linear in its counts, so second moments suffice.
    """

    dm: ClosedForm
    features: Floats  # (A, F)

    def errors(self, model: Model) -> PredictedErrors:
        """The variance leaves out spillover that shared slopes cannot fit; the bias includes it."""
        moments = np.einsum("mab,mb->a", self._centred, model.spillover)
        means = (self.dm.exposure_gap * model.spillover).sum(axis=1) + self._moves @ moments
        per_cluster = model.sigma2 * self._unit_noise + model.tau2 * self._cluster_noise
        return PredictedErrors.of_means(means, per_cluster / self.dm.plan.clusters, model)

    @cached_property
    def _units(self) -> Floats:
        """(A,) E[n_m]."""
        return self.dm.mixing.shares * self.dm.plan.sizes.mean

    @cached_property
    def _centred(self) -> Floats:
        """(A, A, A) each arm's Gram matrix of shares, about the shares that it sees on average."""
        seen = self.dm.exposure_gap + np.eye(len(self._units))
        return self.dm.gram - self._units[:, None, None] * seen[:, :, None] * seen[:, None, :]

    @cached_property
    def _moves(self) -> Floats:
        """(A, A) how far each arm's estimate moves per unit of the outcomes' moments with the shares."""
        values, axes = np.linalg.eigh(self.features.T @ self._centred.sum(axis=0) @ self.features)
        kept = values > 1e-12 * self._units.sum()
        root = self.features @ axes[:, kept] / np.sqrt(values[kept])
        return np.asarray(-self.dm.exposure_gap @ root @ root.T)

    @cached_property
    def _unit_noise(self) -> Floats:
        return np.asarray(np.diag(1 / self._units) - self._moves @ self.dm.exposure_gap.T)

    @cached_property
    def _cluster_noise(self) -> Floats:
        sizes = self.dm.plan.sizes
        pairs = sizes.variance + sizes.mean * (sizes.mean - 1)
        counts = np.diag(self._units) + pairs * self.dm.mixing.second_moment
        weights = self._unit_noise  # each count's weight in each arm's estimate is the same matrix
        return np.asarray(weights @ counts @ weights.T)


def cell_moments(mixing: Mixing, sizes: Sizes, rows: Floats) -> Floats:
    """(A, A) E[z_m z_n] for one cluster, where z_m = n_m · rows_m·p.

    z_m z_n sums over four picks of a unit. The terms are grouped by how many distinct units those are.
    """
    second, third, own = mixing.second_moment, mixing.third_moment, np.diag(rows)
    one, two, three, four = sizes.tuples
    tilted = (third @ rows[:, :, None])[:, :, 0]  # [m, n] E[π_m π_n rows_m·π]
    chained = (own[:, None] + rows) * tilted.T
    triples = chained + chained.T + np.einsum("mnl,ml,nl->mn", third, rows, rows)
    triples += np.diag((tilted * rows).sum(axis=1))
    pairs = second * (own[:, None] + rows) * (own + rows.T)
    pairs += np.diag((second * rows * (rows + 2 * own[:, None])).sum(axis=1))
    singles = np.diag(mixing.shares * own**2)
    return np.asarray(one * singles + two * pairs + three * triples + four * mixing.fourth_moment(rows))


def against_control(covariance: Floats) -> Floats:
    """From the covariance of the arms' means to that of their differences from control."""
    return np.asarray(covariance[1:, 1:] - covariance[1:, :1] - covariance[:1, 1:] + covariance[0, 0])


def is_reliable(plan: TrafficPlan, shares: Floats, coefficients: int = 1) -> bool:
    """Whether sample Gram matrices, of that many coefficients an arm, stay near their expectation."""
    needed = max(MIN_EFFECTIVE_CLUSTERS, MIN_EFFECTIVE_CLUSTERS_PER_COEFFICIENT * coefficients)
    return plan.effective_clusters(shares) >= needed


def valid_rate(mixing: Mixing, plan: TrafficPlan) -> float:
    """The chance that no arm is empty, by the union bound, with each π_m taken as a Beta of its moments."""
    share, sizes = mixing.shares[:, None], plan.sizes
    if ((1 - share) ** plan.clusters).sum() < 1e-12:  # what one unit from each cluster would already give
        return 1.0
    rho = (np.diag(mixing.second_moment)[:, None] - share**2) / (share * (1 - share))
    kappa = 1 / np.clip(rho, 1e-7, 1 - 1e-9) - 1
    a, b = kappa * share, kappa * (1 - share)
    log_absent = betaln(a, b + sizes.values) - betaln(a, b)
    if plan.is_roster:
        empty = np.exp(log_absent @ sizes.counts)
    else:
        empty = np.minimum(np.exp(log_absent) @ sizes.chances, 1) ** plan.clusters
    return max(0.0, 1 - float(empty.sum()))
