"""Refits of the working model to a pilot's resampled clusters."""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from mixwell.method.arrays import Bools, Floats
from mixwell.method.estimation.blocks import Block, blocks
from mixwell.method.estimation.cells import CellTable, Part
from mixwell.method.estimation.fit import Gram, solve
from mixwell.method.estimation.model import FittedModel, beta_delta
from mixwell.method.estimation.sums import merge
from mixwell.method.estimation.variances import Residuals
from mixwell.method.runner import Runner

MAX_CLUSTERS = 50_000
MAX_CHUNKS = 16
BATCH_ENTRIES = 2**22


@dataclass(frozen=True)
class Refits:
    """B refitted models."""

    beta: Floats  # (B, A)
    delta: Floats  # (B, A, A - 1)
    sigma2: Floats  # (B,)
    tau2: Floats  # (B,)
    complete: Bools  # (B,) every arm had outcomes in the resample; the other refits mean nothing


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
    held = [block for part in parts for block in blocks(part.load([metric]), basis)]
    clusters = sum(len(block.sizes) for block in held)
    size = max(1, BATCH_ENTRIES // (clusters * basis.size))

    def counts(draw: int) -> Floats:
        picks = np.random.default_rng([seed, draw]).integers(clusters, size=clusters)
        return np.bincount(picks, minlength=clusters).astype(np.float64)

    batches = (draws[start : start + size] for start in range(0, len(draws), size))
    return _joined(
        [refit_weighted(held, metric, model, np.array([counts(d) for d in batch])) for batch in batches]
    )


def refit_weighted(held: list[Block], metric: str, model: FittedModel, weights: Floats) -> Refits:
    """Refit with each cluster of the blocks counted (B, J) times."""
    edges = np.cumsum([len(block.sizes) for block in held])[:-1]
    samples = [block.sample(metric) for block in held]
    pieces = list(zip(held, samples, np.split(weights, edges, axis=1), strict=True))
    fit = solve(merge(Gram.of(sample.weighted(w)) for _, sample, w in pieces), model.slopes)
    residuals = merge(
        Residuals.of(block, metric, sample, sample.residuals(fit.coefficients), w)
        for block, sample, w in pieces
    )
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


def _joined(pieces: list[Refits]) -> Refits:
    return Refits(*(np.concatenate([getattr(piece, f.name) for piece in pieces]) for f in fields(Refits)))
