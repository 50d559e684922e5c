"""Variance components, by moments."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.estimation.blocks import Block
from mixwell.method.estimation.results import VarianceComponents
from mixwell.method.estimation.sample import Sample
from mixwell.method.estimation.sums import Sums


@dataclass(frozen=True)
class Residuals(Sums):
    """Sums of unit residuals e, each (...)."""

    units: Floats
    squares: Floats  # Σ e²
    within: Floats  # squared deviations from cell means
    within_df: Floats
    products: Floats  # Σ e e′ over ordered pairs of units in one cluster
    pairs: Floats

    @classmethod
    def of(
        cls, block: Block, metric: str, sample: Sample, residuals: list[Floats], weights: Floats | None = None
    ) -> Self:
        """From each arm's (..., C) residual sums. `weights` (..., J) count the clusters of a bootstrap."""

        def over_cells(values: Floats) -> Floats:
            return np.asarray(
                values.sum(axis=-1) if weights is None else np.vecdot(values, weights[..., block.cluster])
            )

        def over_clusters(values: Floats) -> Floats:
            return np.asarray(values.sum(axis=-1) if weights is None else np.vecdot(values, weights))

        n, r = np.concatenate([arm.n for arm in sample.arms]), np.concatenate(residuals, axis=-1)
        floor, sizes = np.maximum(n, 1), sample.observed
        within = over_cells(block.source.metrics[metric].m2[block.order])
        squares = within + over_cells(r * r / floor)
        totals = block.by_cluster(r) if r.ndim == 1 else sample.by_cluster(residuals).sum(axis=-2)
        products, pairs = over_clusters(totals**2) - squares, over_clusters(sizes * (sizes - 1))
        return cls(over_clusters(sizes), squares, within, over_cells(floor - 1), products, pairs)

    def components(self) -> tuple[Floats, Floats]:
        """σ² and τ². If no cluster has two outcomes they cannot be told apart, and σ² holds both."""
        tau2 = np.where(self.pairs > 0, np.maximum(self.products, 0) / np.maximum(self.pairs, 1), 0.0)
        rest = np.maximum(self.squares / np.maximum(self.units, 1) - tau2, 0)
        return np.where(self.within_df > 0, self.within / np.maximum(self.within_df, 1), rest), tau2

    def report(self, noise: float) -> VarianceComponents:
        """`noise` is the spread that rounding alone could leave."""
        if self.pairs == 0:
            reason = (
                "No cluster has two outcomes, so variance within and between clusters cannot be told apart."
            )
            return VarianceComponents(unavailable=reason)
        sigma2, tau2 = map(float, self.components())
        if sigma2 + tau2 <= noise**2:
            return VarianceComponents(0.0, 0.0, unavailable="The outcome does not vary around the model.")
        return VarianceComponents(sigma2, tau2, tau2 / (sigma2 + tau2))
