"""The estimators, shared by real analyses and by replay.

    fit = solve(sum of gram_sums(part))
    sandwich = sum of sandwich_sums(part, fit)
    estimates = estimate_contrasts(fit, sandwich)

`estimate_batch` does all three for dense batches of replications. Inside the kernel, NaN marks a figure that
cannot be had.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixwell.method.arrays import Bools, Floats, Ints
from mixwell.method.estimation.coupled import HatBlocks, sandwich_coupled
from mixwell.method.estimation.fit import Fit, gram_sums, solve
from mixwell.method.estimation.sample import Sample
from mixwell.method.estimation.sandwich import SandwichSums, Variance, leverages, sandwich_per_arm
from mixwell.method.estimation.slopes import FULL, Slopes


@dataclass(frozen=True)
class Estimates:
    """Each arm against control, (..., A - 1)."""

    estimate: Floats  # NaN where it is not identified
    se: Floats  # NaN too where it rests on a cluster that is fitted exactly
    df: Floats  # NaN where `se` is
    fallback: Bools  # LM was not identified, so these figures are DM's


def sandwich_sums(
    sample: Sample, fit: Fit, targets: Sequence[Floats], variance: Variance
) -> list[SandwichSums]:
    """One summary for each (..., A, d) set of targets: the regressors at which each arm's mean is taken."""
    targets = [fit.padded(target) for target in targets]
    if fit.coupled:
        hat = HatBlocks.of(sample, fit)
        residuals = hat.adjusted_residuals(variance)
        return [sandwich_coupled(hat, fit, residuals, target, variance) for target in targets]
    cells = leverages(sample, fit, variance)
    return [sandwich_per_arm(sample, fit, cells, target, variance) for target in targets]


def adjusted_residuals(sample: Sample, fit: Fit) -> list[Floats]:
    """Each arm's (..., C) sums of residuals, inflated as CR2 does."""
    if not fit.coupled:
        return [cell.residuals * cell.inflation for cell in leverages(sample, fit, "cr2")]
    table = HatBlocks.of(sample, fit).adjusted_residuals("cr2")
    return [table[..., m][..., arm.rows] * np.sqrt(arm.n) for m, arm in enumerate(sample.arms)]


def estimate_contrasts(fit: Fit, sandwich: SandwichSums, targets: Floats) -> Estimates:
    """Estimates from the merged passes."""
    estimate = contrasts(fit, targets)
    variance = contrast_variances(covariance(fit, sandwich))
    known = np.isfinite(estimate) & (sandwich.exact_fits == 0) & np.isfinite(variance)
    most = np.maximum(fit.gram.clusters[..., None] - 1, 1)
    df = most if sandwich.freedom is None else np.minimum(sandwich.freedom.degrees(), most)
    se = np.where(known, np.sqrt(variance), np.nan)
    return Estimates(estimate, se, np.where(known, df, np.nan), np.zeros_like(known))


def contrasts(fit: Fit, targets: Floats) -> Floats:
    """(..., A - 1) each arm's mean at its target less control's, or NaN where that is not identified."""
    means = np.vecdot(fit.padded(targets), fit.coefficients)
    return np.where(fit.estimable(targets)[1], means[..., 1:] - means[..., :1], np.nan)


def covariance(fit: Fit, sandwich: SandwichSums) -> Floats:
    """(..., A, A) of the arms' means."""
    return sandwich.meat if sandwich.freedom is not None else sandwich.meat * hc1_factor(fit)[..., None, None]


def contrast_variances(means: Floats) -> Floats:
    """(..., A - 1) of each arm's mean less control's, from the (..., A, A) covariance of the means."""
    own = np.diagonal(means, axis1=-2, axis2=-1)
    return np.asarray(np.maximum(own[..., 1:] + own[..., :1] - 2 * means[..., 1:, 0], 0))


def hc1_factor(fit: Fit) -> Floats:
    """(...) J/(J − 1) · (n − 1)/(n − k)."""
    clusters, n = fit.gram.clusters, fit.gram.n.sum(axis=-1)
    room = (clusters - 1) * (n - fit.rank)
    return np.asarray(clusters * (n - 1) / np.where(room > 0, room, np.nan))


def with_fallback(lm: Estimates, dm: Estimates) -> Estimates:
    """LM's figures, and DM's for each contrast that LM cannot identify."""
    lost = np.isnan(lm.estimate) & ~np.isnan(dm.estimate)
    estimate, se = np.where(lost, dm.estimate, lm.estimate), np.where(lost, dm.se, lm.se)
    return Estimates(estimate, se, np.where(lost, dm.df, lm.df), lost)


def estimate_batch(
    counts: Floats | Ints, totals: Floats, slopes: Slopes = FULL, variance: Variance = "cr2"
) -> tuple[Estimates, Estimates]:
    """DM, and LM with its fallback, from (..., J, A) cell counts and sums of outcomes."""
    basis = slopes.basis(counts.shape[-1])
    sample = Sample.dense(counts, totals, basis)
    dm = _estimate(sample.without_slopes(), FULL, np.ones((len(basis), 1)), variance)
    return dm, with_fallback(_estimate(sample, slopes, basis, variance), dm)


def estimate_dm_batch(counts: Floats | Ints, totals: Floats, variance: Variance = "cr2") -> Estimates:
    """DM alone, which costs far less when there are many arms."""
    ones = np.ones((counts.shape[-1], 1))
    return _estimate(Sample.dense(counts, totals, ones), FULL, ones, variance)


def _estimate(sample: Sample, slopes: Slopes, targets: Floats, variance: Variance) -> Estimates:
    fit = solve(gram_sums(sample, slopes), slopes)
    return estimate_contrasts(fit, sandwich_sums(sample, fit, [targets], variance)[0], targets)
