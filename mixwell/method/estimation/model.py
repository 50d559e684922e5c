"""The working model fitted to a pilot, with its covariance and its cluster bootstrap, for tuning."""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from mixwell.errors import Invalid
from mixwell.method.arrays import Bools, Floats, Ints
from mixwell.method.estimation.cells import CellTable, Part
from mixwell.method.estimation.diagnostics import ResidualSums
from mixwell.method.estimation.fit import Fit, Gram, solve
from mixwell.method.estimation.kernel import adjusted_residuals
from mixwell.method.estimation.linearise import find_views
from mixwell.method.estimation.options import MAX_COEFFICIENTS, EstimationOptions, check_metrics
from mixwell.method.estimation.passes import WHOLE, Key, Passes, Views, sum_for_fit
from mixwell.method.estimation.sample import Block, blocks
from mixwell.method.estimation.slopes import FEWER_SLOPES, FULL, Slopes
from mixwell.method.estimation.sums import Sums, merge
from mixwell.method.estimation.views import PLAIN, View
from mixwell.method.runner import ProgressRange, Runner

MAX_CLUSTERS = 50_000
MAX_CHUNKS = 16
BATCH_ENTRIES = 2**22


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
    view: View = PLAIN  # a ratio's, a quantile's or an adjusted mean's

    @property
    def clusters(self) -> int:
        """Those with an outcome."""
        return int(self.fit.gram.clusters)

    def dm_bias(self, exposure: Floats) -> tuple[Floats, Floats, Bools]:
        """DM's bias, that estimate's variance, and whether the pilot identifies it; each (..., A - 1).

        Row m of the (..., A, A) exposure is the mean share vector that a unit of arm m sees.
        """
        gaps = exposure - np.eye(len(self.arms))
        targets = np.where(np.abs(gaps) < 1e-12, 0, gaps) @ self.slopes.basis(len(self.arms))
        targets = self.fit.padded(targets)
        means = np.vecdot(targets, self.fit.coefficients)
        own = np.vecdot(targets, np.matvec(np.einsum("mimj->mij", self.covariance), targets))
        cross = np.vecdot(targets, np.matvec(self.covariance[:, :, 0], targets[..., :1, :]))
        variance = np.maximum(own + own[..., :1] - 2 * cross, 0)[..., 1:]
        return means[..., 1:] - means[..., :1], variance, self.fit.estimable(targets)[1]


@dataclass(frozen=True)
class _ModelErrorSums(Sums):
    residuals: ResidualSums
    meat: Floats


def fit_model(table: CellTable, metric: str, slopes: Slopes = FULL, *, runner: Runner) -> FittedModel:
    """Fit the working model, with progress from 0 to 1.

    For a ratio or a quantile it is the model of the linearised outcome; with covariates, of what they leave.
    """
    check_metrics(table, [metric], "pilot.metric")
    if table.definition(metric).per == "cluster":
        raise Invalid(
            f"{metric!r} is a metric per cluster. Tuning weighs bias against noise in a metric per unit, and "
            "a metric per cluster is best measured by a cluster-uniform design. Use that design, or tune on "
            "a metric per unit.",
            "pilot.metric",
        )
    basis, passes = slopes.basis(len(table.arms)), Passes(table, (metric,), EstimationOptions(slopes=slopes))
    if basis.size > MAX_COEFFICIENTS:
        raise Invalid(
            f"This model has {basis.size:,} coefficients, and a pilot can fit {MAX_COEFFICIENTS:,}.",
            "slopes",
            FEWER_SLOPES,
        )
    views = find_views(passes, ProgressRange(runner, 0, 0.1))
    view = views.get((WHOLE, metric), Views()).lm
    first_pass = passes.run(ProgressRange(runner, 0.1, 0.4), partial(sum_for_fit, views), count=True)
    sums = first_pass.metrics[WHOLE, metric]
    fit = solve(sums.lm or sums.dm, slopes)
    if (empty := np.flatnonzero(fit.gram.n == 0)).size:
        raise Invalid(
            f"The pilot has no outcome of {metric!r} in the arm {table.arms[empty[0]]!r}. "
            "Use a pilot that measures it in every arm.",
            "pilot",
        )
    for m, reason in view.refused.items():
        raise Invalid(f"The pilot cannot estimate {metric!r} in the arm {table.arms[m]!r}. {reason}", "pilot")
    if sums.unit != 1:
        raise Invalid(f"The metric {metric!r} has values too small to square. Rescale it.", "pilot.metric")
    basis = fit.padded(basis)
    error_sums = passes.run(
        ProgressRange(runner, 0.4, 1), partial(_sum_for_errors, view, fit), entries=basis.size**2
    ).metrics[WHOLE, metric]
    if slopes.sharing == "shrunk" and fit.penalty is not None:
        slopes = replace(slopes, penalty=float(fit.penalty))

    half = fit.apply(error_sums.meat.reshape(*basis.shape, -1)).reshape(basis.size, -1)
    covariance = fit.apply(half.T.reshape(*basis.shape, -1)).reshape(*basis.shape, *basis.shape)
    steps = np.broadcast_to(_steps(basis)[:, None], (len(basis) - 1, *basis.shape))
    beta, delta = beta_delta(fit, fit.coefficients, slopes)
    sigma2, tau2 = map(float, error_sums.residuals.bounded(view.indicators).components())
    identified, histogram = fit.estimable(steps)[0].T, first_pass.assigned[WHOLE].histogram
    return FittedModel(
        table.arms,
        slopes,
        beta + sums.centre,
        delta,
        sigma2,
        tau2,
        identified,
        histogram,
        fit,
        covariance,
        view,
    )


def beta_delta(fit: Fit, coefficients: Floats, slopes: Slopes) -> tuple[Floats, Floats]:
    """(..., A) β, less the outcomes' centre, and (..., A, A - 1) δ from (..., A, d) coefficients."""
    basis = fit.padded(slopes.basis(coefficients.shape[-2]))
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


def _sum_for_errors(
    view: View, fit: Fit, options: EstimationOptions, key: Key, block: Block
) -> _ModelErrorSums:
    sample, within = view.sample(block, key[1]), view.within(block, key[1], fit.coefficients)
    scores = [arm.x * r for arm, r in zip(sample.arms, adjusted_residuals(sample, fit), strict=True)]
    residuals = ResidualSums.of(block, within, sample, sample.residuals(fit.coefficients))
    return _ModelErrorSums(residuals, sample.outer(scores))


@dataclass(frozen=True)
class Refits:
    """B refitted models."""

    beta: Floats  # (B, A)
    delta: Floats  # (B, A, A - 1)
    sigma2: Floats  # (B,)
    tau2: Floats  # (B,)
    complete: Bools  # (B,) every arm had outcomes in the resample; if not, the refit is invalid


def refit(
    table: CellTable, metric: str, model: FittedModel, *, draws: int, seed: int, runner: Runner
) -> Refits:
    """The cluster bootstrap of `model`, which was fitted to this table and metric.

    Past MAX_CLUSTERS the bootstrap's normal limit stands in for it: coefficients are drawn from their
    cluster-robust covariance, and the variance components stay as they are.
    """
    if table.clusters > MAX_CLUSTERS:
        return runner.map(partial(_normal_limit, model, draws), [seed], until=1)[0]
    size = max(-(-draws // MAX_CHUNKS), BATCH_ENTRIES // (table.clusters * model.fit.coefficients.size))
    ranges = [range(start, min(start + size, draws)) for start in range(0, draws, size)]
    return _joined(runner.map(partial(_resample, table.parts, metric, model, seed), ranges, until=1))


def _resample(parts: tuple[Part, ...], metric: str, model: FittedModel, seed: int, draws: range) -> Refits:
    basis = model.slopes.basis(len(model.arms))
    loaded = [block for part in parts for block in blocks(part.load([metric]), basis)]
    clusters = sum(len(block.sizes) for block in loaded)
    size = max(1, BATCH_ENTRIES // (clusters * model.fit.coefficients.size))

    def counts(draw: int) -> Floats:
        picks = np.random.default_rng([seed, draw]).integers(clusters, size=clusters)
        return np.bincount(picks, minlength=clusters).astype(np.float64)

    batches = (draws[start : start + size] for start in range(0, len(draws), size))
    return _joined(
        [refit_weighted(loaded, metric, model, np.array([counts(d) for d in batch])) for batch in batches]
    )


def refit_weighted(loaded: list[Block], metric: str, model: FittedModel, weights: Floats) -> Refits:
    """Refit with each cluster of the blocks counted (B, J) times."""
    edges = np.cumsum([len(block.sizes) for block in loaded])[:-1]
    samples = [model.view.sample(block, metric) for block in loaded]
    batches = list(zip(loaded, samples, np.split(weights, edges, axis=1), strict=True))
    fit = solve(merge(Gram.of(sample.weighted(w)) for _, sample, w in batches), model.slopes)
    residuals = merge(
        ResidualSums.of(
            block,
            model.view.within(block, metric, model.fit.coefficients),
            sample,
            sample.residuals(fit.coefficients),
            w,
        )
        for block, sample, w in batches
    ).bounded(model.view.indicators)
    beta, delta = beta_delta(fit, fit.coefficients, model.slopes)
    return Refits(beta + _centre(model), delta, *residuals.components(), np.all(fit.gram.n > 0, axis=-1))


def _normal_limit(model: FittedModel, draws: int, seed: int) -> Refits:
    fitted = model.fit.coefficients
    values, vectors = np.linalg.eigh(model.covariance.reshape(fitted.size, -1))
    noise = np.random.default_rng(seed).normal(size=(draws, fitted.size)) * np.sqrt(np.maximum(values, 0))
    beta, delta = beta_delta(
        model.fit, fitted + (noise @ vectors.T).reshape(draws, *fitted.shape), model.slopes
    )
    sigma2, tau2 = np.full(draws, model.sigma2), np.full(draws, model.tau2)
    return Refits(beta + _centre(model), delta, sigma2, tau2, np.ones(draws, dtype=np.bool_))


def _centre(model: FittedModel) -> float:
    return float(model.beta[0] - beta_delta(model.fit, model.fit.coefficients, model.slopes)[0][0])


def _joined(batches: list[Refits]) -> Refits:
    return Refits(*(np.concatenate([getattr(batch, f.name) for batch in batches]) for f in fields(Refits)))
