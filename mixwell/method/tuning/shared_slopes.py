"""The closed form of LM when all arms share their slopes.

An arm's estimate is its mean outcome, moved along the pooled slopes from the features that its units saw to
those of its rollout. A cluster's total weight in that is linear in its counts, so second moments suffice.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.tuning.closed_form import ClosedForm, PredictedErrors
from mixwell.method.tuning.model import Model


@dataclass(frozen=True, eq=False)
class SharedSlopes:
    dm: ClosedForm
    features: Floats  # (A, F)

    def errors(self, model: Model) -> PredictedErrors:
        """The variance leaves out spillover that shared slopes cannot fit; the bias includes it."""
        moments = np.einsum("mab,mb->a", self._centred, model.spillover)
        means = (self.dm.lean * model.spillover).sum(axis=1) + self._moves @ moments
        per_cluster = model.sigma2 * self._unit_noise + model.tau2 * self._cluster_noise
        return PredictedErrors.of_means(means, per_cluster / self.dm.plan.clusters, model)

    @cached_property
    def _units(self) -> Floats:
        """(A,) E[n_m]."""
        return self.dm.mixing.shares * self.dm.plan.sizes.mean

    @cached_property
    def _centred(self) -> Floats:
        """(A, A, A) each arm's Gram matrix of shares, about the shares that it sees on average."""
        seen = self.dm.lean + np.eye(len(self._units))
        return self.dm.gram - self._units[:, None, None] * seen[:, :, None] * seen[:, None, :]

    @cached_property
    def _moves(self) -> Floats:
        """(A, A) how far each arm's estimate moves per unit of the outcomes' moments with the shares."""
        values, axes = np.linalg.eigh(self.features.T @ self._centred.sum(axis=0) @ self.features)
        kept = values > 1e-12 * self._units.sum()
        root = self.features @ axes[:, kept] / np.sqrt(values[kept])
        return np.asarray(-self.dm.lean @ root @ root.T)

    @cached_property
    def _unit_noise(self) -> Floats:
        return np.asarray(np.diag(1 / self._units) - self._moves @ self.dm.lean.T)

    @cached_property
    def _cluster_noise(self) -> Floats:
        sizes = self.dm.plan.sizes
        pairs = sizes.variance + sizes.mean * (sizes.mean - 1)
        counts = np.diag(self._units) + pairs * self.dm.mixing.second_moment
        weights = self._unit_noise  # each count's weight in each arm's estimate is the same matrix
        return np.asarray(weights @ counts @ weights.T)
