"""The first pass over the clusters, and the least-squares fit that follows from it."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from mixwell.method.arrays import Bools, Floats
from mixwell.method.estimation.sample import Sample
from mixwell.method.estimation.slopes import FULL, Slopes
from mixwell.method.estimation.sums import Sums

FOLDS = 5
PENALTIES = 10.0 ** np.arange(3, -3.1, -0.5)  # times an arm's mean spread; ties go to the stronger
RANK_TOLERANCE = 1e-11  # on scaled eigenvalues: well above the rounding in sums of millions of cells
SPAN_TOLERANCE = 1e-6
LEVERAGE_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Gram(Sums):
    """Each arm's normal equations."""

    xx: Floats  # (..., A, d, d)
    xy: Floats  # (..., A, d)
    n: Floats  # (..., A) units with an outcome
    cells: Floats  # (..., A) clusters with an outcome in this arm
    clusters: Floats  # (...) clusters with an outcome

    @classmethod
    def of(cls, sample: Sample) -> Self:
        arms = sample.arms
        return cls(
            np.stack([(a.x * a.n[..., None, :]) @ a.x.mT for a in arms], axis=-3),
            np.stack([np.matvec(a.x, a.total) for a in arms], axis=-2),
            np.stack([a.n.sum(axis=-1) for a in arms], axis=-1),
            np.stack([np.count_nonzero(a.n, axis=-1) for a in arms], axis=-1).astype(np.float64),
            np.asarray(np.count_nonzero(sample.observed, axis=-1), dtype=np.float64),
        )

    @classmethod
    def of_folds(cls, sample: Sample) -> Self:
        """With a leading axis of folds, each a share of the clusters."""
        *batch, clusters = sample.observed.shape
        folds = np.arange(clusters) % FOLDS == np.arange(FOLDS)[:, None]
        return cls.of(sample.weighted(folds.reshape(FOLDS, *[1] * len(batch), clusters).astype(np.float64)))

    def over_folds(self) -> Self:
        return type(self)(*(getattr(self, f.name).sum(axis=0) for f in fields(self)))


@dataclass(frozen=True)
class Fit:
    """A solved model. Its inverse Gram matrix has blocks M_ml = 1{m=l} own_m own_mᵀ + shared_m shared_lᵀ."""

    gram: Gram
    own: Floats  # (..., A, d, e)
    shared: Floats  # (..., A, d, F); F is 0 unless slopes are shared or shrunk
    null: Floats  # (..., A, d, k) directions that the data say nothing about; common to the arms if coupled
    rank: Floats  # (...) of the whole fit; the effective number of coefficients if shrunk
    tolerance: Floats  # (..., A) a leverage this near one counts as one
    penalty: Floats | None = None  # (...)

    @property
    def coupled(self) -> bool:
        return bool(self.shared.shape[-1])

    @cached_property
    def coefficients(self) -> Floats:
        """(..., A, d) one solution; every solution agrees on what is estimable."""
        return self.apply(self.gram.xy[..., None])[..., 0]

    def apply(self, moments: Floats) -> Floats:
        """(..., A, d, k) the coefficients of k other outcomes, from their moments with the regressors."""
        pooled = (self.shared.mT @ moments).sum(axis=-3, keepdims=True)
        return np.asarray(self.own @ (self.own.mT @ moments) + self.shared @ pooled)

    def padded(self, targets: Floats) -> Floats:
        """(..., A, d) targets, with a zero for each covariate: its mean over all units."""
        missing = self.own.shape[-2] - targets.shape[-1]
        return np.concatenate([targets, np.zeros((*targets.shape[:-1], missing))], -1) if missing else targets

    def estimable(self, targets: Floats) -> tuple[Bools, Bools]:
        """Whether the data identify each arm's mean at (..., A, d) targets, and its contrast with control."""
        targets = self.padded(targets)
        seen, blind = self.gram.n > 0, np.vecmat(targets, self.null)
        if self.coupled:
            means = seen & (_norm(blind) <= SPAN_TOLERANCE)
            apart = _norm(blind[..., 1:, :] - blind[..., :1, :])
            return means, seen[..., 1:] & seen[..., :1] & (apart <= SPAN_TOLERANCE)
        # Relative to the target, on the scale of the unit diagonal that `null` was found on.
        size = _norm(targets * _scale(self.gram.xx))
        means = seen & (_norm(blind) <= SPAN_TOLERANCE * size)
        return means, means[..., 1:] & means[..., :1]


def gram_sums(sample: Sample, slopes: Slopes = FULL) -> Gram:
    """The sums that `solve` needs for these slopes."""
    return Gram.of_folds(sample) if slopes.needs_folds else Gram.of(sample)


def solve(gram: Gram, slopes: Slopes = FULL) -> Fit:
    """Fit from the merged first pass."""
    if not slopes.coupled:
        return _solve_per_arm(gram)
    if slopes.needs_folds:
        return _solve_coupled(gram.over_folds(), _cross_validate(gram))
    penalty = np.inf if slopes.sharing == "shared" else slopes.penalty
    return _solve_coupled(gram, np.full(gram.clusters.shape, penalty))


def _solve_per_arm(gram: Gram) -> Fit:
    # A unit diagonal makes the rank the same at any size, and keeps a share that is seen only once.
    scale = _scale(gram.xx)
    values, vectors = np.linalg.eigh(gram.xx * scale[..., None] * scale[..., None, :])
    kept = values > RANK_TOLERANCE * values[..., -1:]
    inverse, vectors = _reciprocal(values, kept), vectors * scale[..., None]
    condition = values[..., -1] * inverse.max(axis=-1)
    return Fit(
        gram,
        own=vectors * np.sqrt(inverse)[..., None, :],
        shared=vectors[..., :0],
        null=vectors * ~kept[..., None, :],
        rank=np.asarray(kept.sum(axis=(-2, -1)), dtype=np.float64),
        tolerance=np.maximum(LEVERAGE_TOLERANCE, 1e-14 * condition),
    )


def _solve_coupled(gram: Gram, penalty: Floats) -> Fit:
    """Minimise squared error + λ Σ_m |b_m − b|² over intercepts, slopes b_m and their centre b.

    With S_m an arm's centred Gram matrix and s_m its moments, b_m = (S_m + λ)⁻¹ s_m + K_m b, where
    K_m = λ (S_m + λ)⁻¹ and b = (Σ K_m S_m)⁺ Σ K_m s_m. An infinite λ gives shared slopes.
    """
    centre, values, vectors = _centred(gram)
    strength = penalty[..., None, None]
    pull = (vectors / (1 + values / strength)[..., None, :]) @ vectors.mT
    pooled = ((vectors * (values / (1 + values / strength))[..., None, :]) @ vectors.mT).sum(axis=-3)
    levels, axes = np.linalg.eigh(pooled)
    kept = levels > RANK_TOLERANCE * levels[..., -1:]
    root = (axes * np.sqrt(_reciprocal(levels, kept))[..., None, :])[..., None, :, :]

    own = np.zeros_like(gram.xx[..., :1])
    own[..., 0, 0] = np.sqrt(_reciprocal(gram.n, gram.n > 0))
    if np.isfinite(penalty).any():
        own = np.concatenate([own, centre @ vectors / np.sqrt(values + strength)[..., None, :]], axis=-1)
    shared = centre @ pull @ root
    rank = sum((factor * (gram.xx @ factor)).sum(axis=(-3, -2, -1)) for factor in (own, shared))
    null = centre @ (axes * ~kept[..., None, :])[..., None, :, :]
    return Fit(gram, own, shared, null, np.round(rank, 6), np.full(gram.n.shape, LEVERAGE_TOLERANCE), penalty)


def _centred(gram: Gram) -> tuple[Floats, Floats, Floats]:
    """The (..., A, d, F) map from regressors to features less the arm's mean, and their eigensystem."""
    mean = gram.xx[..., :1, 1:] / np.maximum(gram.n, 1)[..., None, None]
    identity = np.broadcast_to(np.eye(mean.shape[-1]), gram.xx[..., 1:, 1:].shape)
    centre = np.concatenate([-mean, identity], axis=-2)
    values, vectors = np.linalg.eigh(centre.mT @ gram.xx @ centre)
    return centre, np.where(values > RANK_TOLERANCE * gram.n[..., None], values, 0.0), vectors


def _cross_validate(folds: Gram) -> Floats:
    """(...) the penalty with the least squared error on held-out clusters, which their sums alone give."""
    whole = folds.over_folds()
    rest = Gram(*(getattr(whole, f.name) - getattr(folds, f.name) for f in fields(Gram)))
    spread = _centred(whole)[1].mean(axis=(-2, -1))
    unit = np.where(spread > 0, spread, 1.0)
    losses = []
    for penalty in PENALTIES:
        b = _solve_coupled(rest, np.asarray(penalty * unit)).coefficients
        losses.append((b * (np.matvec(folds.xx, b) - 2 * folds.xy)).sum(axis=(0, -2, -1)))
    return np.asarray(PENALTIES[np.argmin(losses, axis=0)] * unit)


def _scale(xx: Floats) -> Floats:
    diagonal = np.diagonal(xx, axis1=-2, axis2=-1)
    return np.asarray(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)))


def _reciprocal(values: Floats, kept: Bools) -> Floats:
    return np.asarray(kept / np.where(kept, values, 1))


def _norm(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt((vectors**2).sum(axis=-1)))
