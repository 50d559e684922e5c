"""A Gaussian process for each metric's effect, and noisy expected improvement under guardrails.

Letham, Karrer, Ottoni and Bakshy (2019), Constrained Bayesian Optimization with Noisy Experiments. Draw the
true effects at the points already tried or chosen. Given a draw there is a plain best feasible point, and
a new point's expected improvement on it has a closed form. Average that over the draws.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from mixwell.method.arrays import Floats
from mixwell.method.decision.rule import Goal, Guardrail
from mixwell.method.decision.space import sobol

DRAWS = 128
# Added to variances on the standardised scale, so that repeated and error-free points can be factorised.
JITTER = 1e-6
# The prior variance of the level that the whole surface shares, on that scale.
_LEVEL_VARIANCE = 1.0
# Log-normal priors on the amplitude and the length scales. A few dozen noisy points cannot fix them alone.
_AMPLITUDE_SD, _LENGTH_SD = 1.5, 1.0


@dataclass(frozen=True)
class ObservedEffects:
    """One metric's estimated effects at n points of the unit cube."""

    points: Floats  # (n, D)
    effects: Floats  # (n,)
    covariance: Floats  # (n, n) of their errors


@dataclass(frozen=True)
class Surrogate:
    """The posterior of the true effect, free of the errors that it was observed with."""

    points: Floats
    centre: float
    scale: float
    amplitude: float
    lengths: Floats
    factor: Floats  # (n, n) lower Cholesky factor of the prior plus the errors' covariance
    weights: Floats  # (n,)

    def prior(self, left: Floats, right: Floats) -> Floats:
        """The prior covariance, on the standardised scale."""
        return self.amplitude * _matern(cdist(left / self.lengths, right / self.lengths)) + _LEVEL_VARIANCE

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation at each point."""
        cross = self.prior(self.points, points)
        explained = np.sum(solve_triangular(self.factor, cross, lower=True, check_finite=False) ** 2, axis=0)
        variance = np.maximum(self.amplitude + _LEVEL_VARIANCE - explained, JITTER**2)
        return self.centre + self.scale * (self.weights @ cross), self.scale * np.sqrt(variance)

    def covariance(self, points: Floats) -> Floats:
        """The posterior covariance between points."""
        explained = solve_triangular(self.factor, self.prior(self.points, points), lower=True)
        return np.asarray(self.scale**2 * (self.prior(points, points) - explained.T @ explained))


def fit(observed: ObservedEffects) -> Surrogate:
    """A Matérn 5/2 process with a length scale per parameter, at the mode of their posterior."""
    dimensions = observed.points.shape[1]
    centre = float(observed.effects.mean())
    typical_error = math.sqrt(np.diag(observed.covariance).mean())
    spread = max(float(observed.effects.std()), typical_error)
    scale = spread if spread > 1e-100 else 1.0  # its square must not underflow
    # Distances in a cube grow with the root of its dimensions.
    start = np.log([1.0] + [0.25 * math.sqrt(dimensions)] * dimensions)
    prior_sd = np.array([_AMPLITUDE_SD] + [_LENGTH_SD] * dimensions)
    values = (observed.effects - centre) / scale
    errors = observed.covariance / scale**2 + _LEVEL_VARIANCE + JITTER * np.eye(len(values))
    squares = (observed.points[:, None] - observed.points) ** 2

    def loss(logs: Floats) -> tuple[float, Floats]:
        value, gradient, _ = _likelihood(logs, squares, errors, values)
        z = (logs - start) / prior_sd
        return value + float(z @ z) / 2, gradient + z / prior_sd

    bounds = np.log([(1e-3, 1e3)] + [(0.02, 50.0)] * dimensions)
    logs = minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": 60, "ftol": 1e-6}).x
    factor = _likelihood(logs, squares, errors, values)[2]
    weights = cho_solve((factor, True), values)
    return Surrogate(observed.points, centre, scale, math.exp(logs[0]), np.exp(logs[1:]), factor, weights)


def _matern(distance: Floats) -> Floats:
    r = math.sqrt(5) * distance
    return np.asarray((1 + r + r**2 / 3) * np.exp(-r))


def _likelihood(
    logs: Floats, squares: Floats, errors: Floats, values: Floats
) -> tuple[float, Floats, Floats]:
    """Minus the log likelihood, its gradient in the log amplitude and log lengths, and the Cholesky factor.

    `squares` has the (n, n, D) squared differences between the points.
    """
    amplitude, scaled = math.exp(logs[0]), squares * np.exp(-2 * logs[1:])
    distance = np.sqrt(scaled.sum(axis=2))
    signal, r = amplitude * _matern(distance), math.sqrt(5) * distance
    factor = cholesky(signal + errors, lower=True)
    weights = cho_solve((factor, True), values)
    slack = (cho_solve((factor, True), np.eye(len(values))) - np.outer(weights, weights)) / 2
    by_length = np.tensordot(slack * amplitude * 5 / 3 * (1 + r) * np.exp(-r), scaled)
    value = values @ weights / 2 + np.log(np.diag(factor)).sum()
    return float(value), np.append((slack * signal).sum(), by_length), factor


def chance_within(guardrail: Guardrail, mean: Floats, sd: Floats) -> Floats:
    """The chance that a normal effect keeps to a guardrail."""
    below = ndtr((guardrail.at_most - mean) / sd) if math.isfinite(guardrail.at_most) else 1.0
    under = ndtr((guardrail.at_least - mean) / sd) if math.isfinite(guardrail.at_least) else 0.0
    return np.asarray(below - under)


@dataclass(frozen=True)
class _PosteriorDraws:
    """One metric's process, given each of S draws of its true values at the B known points."""

    model: Surrogate
    known: Floats  # (B, D)
    values: Floats  # (S, B)
    normals: Floats  # (S, B) what the values were made from
    factor: Floats  # (B, B) Cholesky factor of their posterior covariance, standardised
    explained: Floats  # (n, B) their prior covariance with the observations, whitened

    @classmethod
    def of(cls, model: Surrogate, known: Floats, normals: Floats) -> Self:
        explained = solve_triangular(model.factor, model.prior(model.points, known), lower=True)
        posterior = model.prior(known, known) - explained.T @ explained
        factor = cholesky(posterior + JITTER * np.eye(len(known)), lower=True)
        values = model.predict(known)[0] + model.scale * normals @ factor.T
        return cls(model, known, values, normals, factor, explained)

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The (S, m) means and (m,) standard deviations at new points."""
        model = self.model
        mean, sd = model.predict(points)
        explained = solve_triangular(model.factor, model.prior(model.points, points), lower=True)
        cross = model.prior(self.known, points) - self.explained.T @ explained
        loadings = model.scale * solve_triangular(self.factor, cross, lower=True)
        left = np.maximum(sd**2 - np.sum(loadings**2, axis=0), (JITTER * model.scale) ** 2)
        return mean + self.normals @ loadings, np.sqrt(left)


class NoisyImprovement:
    """The expected gain from trying a point, beyond the `known` ones."""

    def __init__(
        self,
        goal: Goal,
        models: Mapping[str, Surrogate],
        known: Floats,
        rng: np.random.Generator,
        draws: int = DRAWS,
    ) -> None:
        uniforms = np.clip(sobol(draws, len(models) * len(known), rng), 1e-9, 1 - 1e-9)
        normals = np.split(ndtri(uniforms), len(models), axis=1)
        self._goal = goal
        self._drawn = {
            metric: _PosteriorDraws.of(model, known, own)
            for (metric, model), own in zip(models.items(), normals, strict=True)
        }
        gains = goal.sign * self._drawn[goal.metric].values
        feasible = np.ones(gains.shape, dtype=bool)
        for guardrail in goal.guardrails:
            values = self._drawn[guardrail.metric].values
            feasible &= (guardrail.at_least <= values) & (values <= guardrail.at_most)
        # Having nothing feasible is worse than any feasible point, so the search then seeks feasibility.
        nothing = gains.min() - models[goal.metric].scale
        self._incumbent = np.where(feasible, gains, nothing).max(axis=1, keepdims=True)

    def __call__(self, points: Floats) -> Floats:
        mean, sd = self._drawn[self._goal.metric].predict(points)
        z = (self._goal.sign * mean - self._incumbent) / sd
        gain = sd * (z * ndtr(z) + np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))
        for guardrail in self._goal.guardrails:
            gain *= chance_within(guardrail, *self._drawn[guardrail.metric].predict(points))
        return np.asarray(gain.mean(axis=0))
