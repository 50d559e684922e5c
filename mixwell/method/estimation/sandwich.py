"""The second pass over the clusters: cluster-robust errors when each arm is fitted apart.

CR2 and its degrees of freedom follow Bell and McCaffrey (2002) and Pustejovsky and Tipton (2018). Regressors
are constant in a cell, so a cluster's block of the hat matrix reduces to one leverage per cell.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mixwell.method.arrays import Floats
from mixwell.method.estimation.fit import Fit
from mixwell.method.estimation.sample import ArmCells, Sample, combine, transform
from mixwell.method.estimation.sums import Sums

Variance = Literal["cr2", "hc1"]
NEGLIGIBLE_WEIGHT = 1e-12


@dataclass(frozen=True)
class DegreesOfFreedomSums(Sums):
    """Satterthwaite's sums for each contrast with control.

    s_j is a cluster's squared weight; t_j is the part of that weight which the fit absorbs.
    """

    trace: Floats  # (..., A - 1) Σ s − |t|²
    squares: Floats  # (..., A - 1) Σ s² − 2 s |t|²
    own: Floats  # (..., A, k, k) diagonal blocks of Σ t tᵀ; control's is part of every contrast
    cross: Floats  # (..., A - 1, k, k) the blocks between an arm and control

    def degrees(self) -> Floats:
        own, cross = (self.own**2).sum(axis=(-2, -1)), (self.cross**2).sum(axis=(-2, -1))
        denominator = self.squares + _with_control(own) + 2 * cross
        return np.asarray(np.maximum(self.trace**2 / np.where(denominator > 0, denominator, np.inf), 1))


@dataclass(frozen=True)
class SandwichSums(Sums):
    """How the clusters vary around a fit, for one target per arm."""

    meat: Floats  # (..., A, A) Σ z zᵀ, with z a cluster's influence on each arm's mean
    exact_fits: Floats  # (..., A - 1) clusters that are fitted exactly, yet carry weight in the contrast
    freedom: DegreesOfFreedomSums | None  # under CR2


@dataclass(frozen=True)
class Leverage:
    """One arm's cells under a fit."""

    whitened: Floats  # (..., e, C)
    h: Floats  # (..., C)
    residuals: Floats  # (..., C)
    inflation: Floats  # (..., C) 1/√(1 − h) under CR2, else 1; 0 for a cell that is fitted exactly


def leverages(sample: Sample, fit: Fit, variance: Variance) -> list[Leverage]:
    coefficients, result = fit.coefficients, []
    for m, arm in enumerate(sample.arms):
        u = transform(fit.own[..., m, :, :], arm.x)
        h = arm.n * np.einsum("...ij,...ij->...j", u, u)
        unfitted, tolerance = 1 - h, fit.tolerance[..., m, None]
        free = unfitted >= tolerance
        inflation = free / np.sqrt(np.maximum(unfitted, tolerance)) if variance == "cr2" else free * 1.0
        result.append(Leverage(u, h, arm.residuals(coefficients[..., m, :]), inflation))
    return result


def sandwich_per_arm(
    sample: Sample, fit: Fit, cells: list[Leverage], targets: Floats, variance: Variance
) -> SandwichSums:
    """The second pass's sums for each arm's mean at its (..., A, d) target."""
    whitened_targets = np.vecmat(targets, fit.own)
    weights, exact_fits = [], []
    for m, (arm, cell) in enumerate(zip(sample.arms, cells, strict=True)):
        a = combine(whitened_targets[..., m, :], cell.whitened)
        exact_fits.append(_count_exact_fits(arm, cell, a, whitened_targets[..., m, :]))
        weights.append(a * cell.inflation)
    influence = sample.by_cluster([a * cell.residuals for a, cell in zip(weights, cells, strict=True)])
    freedom = _freedom(sample, cells, weights) if variance == "cr2" else None
    return SandwichSums(influence @ influence.mT, _with_control(np.stack(exact_fits, axis=-1)), freedom)


def _count_exact_fits(arm: ArmCells, cell: Leverage, weights: Floats, target: Floats) -> Floats:
    if cell.inflation.all():
        return np.zeros(weights.shape[:-1])
    whole = (target**2).sum(axis=-1, keepdims=True)  # Σ n a² over every part, known from the first pass
    heavy = arm.n * weights**2 > NEGLIGIBLE_WEIGHT * whole
    return np.asarray((heavy & (cell.inflation == 0)).sum(axis=-1), dtype=np.float64)


def _freedom(sample: Sample, cells: list[Leverage], weights: list[Floats]) -> DegreesOfFreedomSums:
    trace, squares, own, cross = [], [], [], []
    clusters = sample.observed.shape[-1]
    for m, (arm, cell, a) in enumerate(zip(sample.arms, cells, weights, strict=True)):
        mass = arm.n * a
        s, t = mass * a, cell.whitened * mass[..., None, :]
        absorbed = s * cell.h
        kept = s - absorbed
        trace.append(kept.sum(axis=-1))
        squares.append(np.vecdot(s, kept - absorbed))
        own.append(t @ t.mT)
        if m == 0:
            control = [arm.spread(values, clusters) for values in (t, s, kept)]
            continue
        control_t, control_s, control_kept = map(arm.pick, control)
        squares[m] += 2 * (np.vecdot(s, control_kept) - np.vecdot(absorbed, control_s))
        cross.append(t @ control_t.mT)
    return DegreesOfFreedomSums(
        _with_control(np.stack(trace, axis=-1)),
        _with_control(np.stack(squares, axis=-1)),
        np.stack(own, axis=-3),
        np.stack(cross, axis=-3),
    )


def _with_control(values: Floats) -> Floats:
    return values[..., 1:] + values[..., :1]
