"""The working model fitted to a pilot, with the uncertainty that tuning needs."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mixwell.errors import Invalid
from mixwell.method.arrays import Bools, Floats, Ints
from mixwell.method.estimation.blocks import Block, blocks
from mixwell.method.estimation.cells import CellTable, Part
from mixwell.method.estimation.counts import AssignmentCounts
from mixwell.method.estimation.fit import Fit, Gram, first_pass, solve
from mixwell.method.estimation.kernel import adjusted_residuals
from mixwell.method.estimation.options import MAX_COEFFICIENTS, check_metrics, check_range
from mixwell.method.estimation.slopes import FULL, Slopes
from mixwell.method.estimation.sums import Sums, gather, merge, parts_of
from mixwell.method.estimation.variances import Residuals
from mixwell.method.runner import ProgressRange, Runner


@dataclass(frozen=True)
class FittedModel:
    """Y = β_m + Σ δ_ml p_l + u + e. Of the solutions that fit alike, it is the one with the least slopes."""

    arms: tuple[str, ...]
    slopes: Slopes  # with the penalty that was chosen, if shrunk
    beta: Floats  # (A,)
    delta: Floats  # (A, A - 1) whatever the slopes' form
    sigma2: float
    tau2: float
    identified: Bools  # (A, A - 1) each slope
    size_histogram: Ints  # (H, 2) assigned units per cluster, and how many clusters had that many
    fit: Fit
    covariance: Floats  # (A, d, A, d) CR2, of the fit's coefficients

    @property
    def clusters(self) -> int:
        """Those with an outcome."""
        return int(self.fit.gram.clusters)

    @property
    def delta_covariance(self) -> Floats:
        """(A, A - 1, A, A - 1). With many arms this is large: `dm_bias` does without it."""
        steps = _steps(self.slopes.basis(len(self.arms)))
        return np.asarray(np.einsum("li,minj,kj->mlnk", steps, self.covariance, steps, optimize=True))

    def dm_bias(self, exposure: Floats) -> tuple[Floats, Floats, Bools]:
        """DM's bias, that estimate's variance, and whether the pilot identifies it; each (..., A - 1).

        Row m of the (..., A, A) exposure is the mean share vector that a unit of arm m sees.
        """
        gaps = exposure - np.eye(len(self.arms))
        targets = np.where(np.abs(gaps) < 1e-12, 0, gaps) @ self.slopes.basis(len(self.arms))
        means = np.vecdot(targets, self.fit.coefficients)
        own = np.vecdot(targets, np.matvec(np.einsum("mimj->mij", self.covariance), targets))
        cross = np.vecdot(targets, np.matvec(self.covariance[:, :, 0], targets[..., :1, :]))
        variance = np.maximum(own + own[..., :1] - 2 * cross, 0)[..., 1:]
        return means[..., 1:] - means[..., :1], variance, self.fit.estimable(targets)[1]


@dataclass(frozen=True)
class _First(Sums):
    gram: Gram
    census: AssignmentCounts
    offset: float  # the outcomes' centre, times their number


@dataclass(frozen=True)
class _Second(Sums):
    residuals: Residuals
    meat: Floats


def fit_model(table: CellTable, metric: str, slopes: Slopes = FULL, *, runner: Runner) -> FittedModel:
    """Fit the working model in two passes, with progress from 0 to 1."""
    check_metrics(table, [metric], "pilot.metric")
    basis, parts = slopes.basis(len(table.arms)), parts_of(table)
    if basis.size > MAX_COEFFICIENTS:
        raise Invalid(
            f"This model has {basis.size:,} coefficients, and a pilot can fit {MAX_COEFFICIENTS:,}. "
            "Give slopes on groups or features of the arms.",
            "slopes",
        )
    first = gather(
        ProgressRange(runner, 0, 0.4), partial(_first, metric, slopes, basis), parts, basis.size**2
    )
    fit = solve(first.gram, slopes)
    if (empty := np.flatnonzero(fit.gram.n == 0)).size:
        raise Invalid(
            f"The pilot has no outcome of {metric!r} in the arm {table.arms[empty[0]]!r}. "
            "Use a pilot that measures it in every arm.",
            "pilot",
        )
    second = gather(ProgressRange(runner, 0.4, 1), partial(_second, metric, fit, basis), parts, basis.size**2)
    if slopes.sharing == "shrunk" and fit.penalty is not None:
        slopes = replace(slopes, penalty=float(fit.penalty))

    half = fit.apply(second.meat.reshape(*basis.shape, -1)).reshape(basis.size, -1)
    covariance = fit.apply(half.T.reshape(*basis.shape, -1)).reshape(*basis.shape, *basis.shape)
    steps = np.broadcast_to(_steps(basis)[:, None], (len(basis) - 1, *basis.shape))
    beta, delta = beta_delta(fit, fit.coefficients, slopes)
    sigma2, tau2 = map(float, second.residuals.components())
    centre = first.offset / float(fit.gram.n.sum())
    identified, histogram = fit.estimable(steps)[0].T, first.census.histogram
    return FittedModel(
        table.arms, slopes, beta + centre, delta, sigma2, tau2, identified, histogram, fit, covariance
    )


def beta_delta(fit: Fit, coefficients: Floats, slopes: Slopes) -> tuple[Floats, Floats]:
    """(..., A) β, less the outcomes' centre, and (..., A, A - 1) δ from (..., A, d) coefficients."""
    basis = slopes.basis(coefficients.shape[-2])
    steps = _steps(basis)
    if not fit.coupled and fit.null.any():
        # What the data cannot tell from the intercept goes to the intercept, not to a slope.
        null = fit.null / np.maximum(np.linalg.norm(fit.null, axis=-2, keepdims=True), 1e-300)
        move = np.matvec(np.linalg.pinv(steps @ null, rcond=1e-9), coefficients @ steps.T)
        coefficients = coefficients - np.matvec(null, move)
    return coefficients @ basis[0], coefficients @ steps.T


def _steps(basis: Floats) -> Floats:
    """(A - 1, d) how the regressors move as a cluster's share goes from control to each other arm."""
    return basis[1:] - basis[:1]


def _first(metric: str, slopes: Slopes, basis: Floats, part: Part) -> _First:
    cells = part.load([metric])
    measure = check_range(metric, cells.metrics[metric])
    samples = ((block, block.sample(metric)) for block in blocks(cells, basis))
    return merge(
        _First(
            first_pass(sample, slopes),
            AssignmentCounts.of(block),
            measure.centre * float(sample.observed.sum()),
        )
        for block, sample in samples
    )


def _second(metric: str, fit: Fit, basis: Floats, part: Part) -> _Second:
    def read(block: Block) -> _Second:
        sample = block.sample(metric)
        scores = [arm.x * r for arm, r in zip(sample.arms, adjusted_residuals(sample, fit), strict=True)]
        residuals = Residuals.of(block, metric, sample, sample.residuals(fit.coefficients))
        return _Second(residuals, sample.outer(scores))

    return merge(map(read, blocks(part.load([metric]), basis, fit.coupled)))
