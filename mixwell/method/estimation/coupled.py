"""The second pass when slopes are shared or shrunk, which needs the general cluster sandwich.

Over a cluster's cells, scaled by √n, the hat matrix is H = diag(h) + V Vᵀ: each arm's own coefficients, and
the common slopes. Shrunk slopes are least squares on data extended by the penalty's rows, and CR2 is that
regression's. Arrays here are dense, (..., J, A), so callers pass blocks of clusters.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mixwell.method.arrays import Bools, Floats
from mixwell.method.estimation.fit import LEVERAGE_TOLERANCE, Fit
from mixwell.method.estimation.sample import Sample, transform
from mixwell.method.estimation.sandwich import NEGLIGIBLE_WEIGHT, DegreesOfFreedomSums, SandwichSums, Variance

SERIES_RADIUS = 0.25
SERIES_ERROR = 1e-13
EXACT_CLUSTERS = 20_000
EXACT_ENTRIES = 20_000_000


@dataclass(frozen=True)
class HatBlocks:
    """Each cluster's block of the hat matrix, and its residuals."""

    own: Floats  # (..., J, A, e)
    shared: Floats  # (..., J, A, F)
    h: Floats  # (..., J, A)
    residuals: Floats  # (..., J, A) sums over √n
    radius: Floats  # (..., J) a bound on the block's largest eigenvalue
    decomposed: Bools  # (..., J) the few clusters of high leverage; a power series serves the rest
    eigenvalues: Floats  # (S, A) of their I − H
    axes: Floats  # (S, A, A)

    @classmethod
    def of(cls, sample: Sample, fit: Fit) -> Self:
        shape, e = (*sample.observed.shape, len(sample.arms)), fit.own.shape[-1]
        factors, coefficients = np.concatenate([fit.own, fit.shared], axis=-1), fit.coefficients
        both, residuals = np.zeros((*shape, factors.shape[-1])), np.zeros(shape)
        for m, arm in enumerate(sample.arms):
            root = np.sqrt(arm.n)
            both[..., m, :][..., arm.rows, :] = (
                transform(factors[..., m, :, :], arm.x) * root[..., None, :]
            ).mT
            residuals[..., m][..., arm.rows] = arm.residuals(coefficients[..., m, :]) / np.maximum(root, 1)
        own, shared = both[..., :e], both[..., e:]
        h = np.einsum("...i,...i->...", own, own)
        radius = h.max(axis=-1) + np.einsum("...ai,...ai->...", shared, shared)
        decomposed = radius > SERIES_RADIUS
        block = (
            np.eye(shape[-1]) * (1 - h[decomposed])[..., None] - shared[decomposed] @ shared[decomposed].mT
        )
        return cls(own, shared, h, residuals, radius, decomposed, *np.linalg.eigh(block))

    def inflate(self, vectors: Floats) -> Floats:
        """(I − H)^(−½) times (..., J, A, k) vectors, leaving out directions that are fitted exactly."""
        radius = self.radius.max(where=~self.decomposed, initial=SERIES_ERROR)
        result, term = vectors.copy(), vectors
        for order in range(1, int(np.log(SERIES_ERROR) / np.log(radius)) + 1):
            term = self.h[..., None] * term + self._through_slopes(term)
            term *= 1 - 0.5 / order
            result += term
        scale = (self.eigenvalues >= LEVERAGE_TOLERANCE) / np.sqrt(
            np.maximum(self.eigenvalues, LEVERAGE_TOLERANCE)
        )
        result[self.decomposed] = self.axes @ (scale[..., None] * (self.axes.mT @ vectors[self.decomposed]))
        return result

    def adjusted_residuals(self, variance: Variance) -> Floats:
        return self.inflate(self.residuals[..., None])[..., 0] if variance == "cr2" else self.residuals

    def _through_slopes(self, vectors: Floats) -> Floats:
        if vectors.shape[-1] > 1:
            return self.shared @ (self.shared.mT @ vectors)
        pooled = np.einsum("...af,...a->...f", self.shared, vectors[..., 0])  # matmul is slow on vectors
        return np.asarray(np.einsum("...af,...f->...a", self.shared, pooled)[..., None])


def sandwich_coupled(
    hat: HatBlocks, fit: Fit, residuals: Floats, targets: Floats, variance: Variance
) -> SandwichSums:
    """The second pass's sums for each arm's mean at its (..., A, d) target."""
    own_targets, shared_targets = np.vecmat(targets, fit.own), np.vecmat(targets, fit.shared)
    direct = np.einsum("...jae,...ae->...ja", hat.own, own_targets)
    pooled = np.einsum("...jaf,...ja->...jf", hat.shared, residuals)
    influence = direct * residuals + pooled @ shared_targets.mT
    gaps = shared_targets[..., 1:, :] - shared_targets[..., :1, :]
    own_size = (own_targets**2).sum(axis=-1)
    whole = own_size[..., 1:] + own_size[..., :1] + (gaps**2).sum(axis=-1)

    freedom = None
    if variance == "cr2":
        freedom = (_exact_freedom if _has_exact_freedom(fit) else _leading_freedom)(hat, fit, direct, gaps)
    return SandwichSums(influence.mT @ influence, _count_exact_fits(hat, direct, gaps, whole), freedom)


def _weights(direct: Floats, shared: Floats, gaps: Floats) -> Floats:
    """(..., A, A - 1) each cell's weight in each contrast."""
    arms = direct.shape[-1]
    signs = np.eye(arms)[:, 1:] - np.eye(arms)[:, :1]
    return np.asarray(direct[..., None] * signs + shared @ gaps.mT)


def _count_exact_fits(hat: HatBlocks, direct: Floats, gaps: Floats, whole: Floats) -> Floats:
    batch, exact_fits = np.nonzero(hat.decomposed)[:-1], np.zeros_like(whole)
    weights = _weights(direct[hat.decomposed], hat.shared[hat.decomposed], gaps[batch])
    lost = ((hat.axes.mT @ weights) ** 2 * (hat.eigenvalues < LEVERAGE_TOLERANCE)[..., None]).sum(axis=-2)
    heavy = lost > NEGLIGIBLE_WEIGHT * whole[batch]
    if not batch:
        return np.asarray(exact_fits + heavy.sum(axis=0))
    np.add.at(exact_fits, batch, heavy)
    return exact_fits


def _has_exact_freedom(fit: Fit) -> bool:
    """Whether to work out the exact degrees of freedom. Every part of a dataset answers alike."""
    arms, clusters = fit.own.shape[-3], fit.gram.clusters
    width = arms * fit.own.shape[-1] + fit.shared.shape[-1]
    entries = arms * width * (clusters.sum() + width * clusters.size)
    return bool(clusters.sum() <= EXACT_CLUSTERS and entries <= EXACT_ENTRIES)


def _exact_freedom(hat: HatBlocks, fit: Fit, direct: Floats, gaps: Floats) -> DegreesOfFreedomSums:
    g = np.moveaxis(hat.inflate(_weights(direct, hat.shared, gaps[..., None, :, :])), -1, -3)
    own = g[..., None] * hat.own[..., None, :, :, :]  # (..., A - 1, J, A, e)
    shared = np.einsum("...cja,...jaf->...cjf", g, hat.shared)
    t = np.concatenate([own.reshape(*g.shape[:-1], g.shape[-1] * own.shape[-1]), shared], axis=-1)
    s, absorbed, outer = (g**2).sum(axis=-1), (t**2).sum(axis=-1), t.mT @ t
    outer = np.concatenate([np.zeros_like(outer[..., :1, :, :]), outer], axis=-3)
    return DegreesOfFreedomSums(
        (s - absorbed).sum(axis=-1), np.vecdot(s, s - 2 * absorbed), outer, outer[..., 1:, :0, :0]
    )


def _leading_freedom(hat: HatBlocks, fit: Fit, direct: Floats, gaps: Floats) -> DegreesOfFreedomSums:
    """(Σ s)² / Σ s², less the share of the cells that the fit uses up: exact as leverages fall to zero."""
    through = np.einsum("...jaf,...cf->...jc", hat.shared[..., :1, :], gaps)
    own_through = np.einsum("...jcf,...cf->...jc", hat.shared[..., 1:, :], gaps)
    inner = np.einsum("...jaf,...jag->...jfg", hat.shared, hat.shared)
    pairs = gaps[..., :, None] * gaps[..., None, :]
    s = _flat(inner) @ _flat(pairs).mT
    s += direct[..., 1:] * (direct[..., 1:] + 2 * own_through) + direct[..., :1] * (
        direct[..., :1] - 2 * through
    )
    left = np.maximum(1 - fit.rank / np.maximum(fit.gram.cells.sum(axis=-1), 1), 0)[..., None]
    empty = np.zeros((*direct.shape[:-2], direct.shape[-1], 0, 0))
    squares = np.einsum("...jc,...jc->...c", s, s)
    return DegreesOfFreedomSums(s.sum(axis=-2) * np.sqrt(left), squares, empty, empty[..., 1:, :, :])


def _flat(matrices: Floats) -> Floats:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)
