"""Noisy expected improvement under guardrails.

Letham, Karrer, Ottoni and Bakshy (2019), Constrained Bayesian Optimization with Noisy Experiments. Draw the
true effects at the points already tried or chosen. Given a draw there is a plain best feasible point, and
a new point's expected improvement on it has a closed form. Average that over the draws.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import ndtr, ndtri

from mixwell.method.arrays import Floats
from mixwell.method.decision.rule import Goal, Guardrail
from mixwell.method.decision.space import sobol
from mixwell.method.decision.surrogate import JITTER, Surrogate

DRAWS = 128


def chance_within(guardrail: Guardrail, mean: Floats, sd: Floats) -> Floats:
    """The chance that a normal effect keeps to a guardrail."""
    below = ndtr((guardrail.at_most - mean) / sd) if math.isfinite(guardrail.at_most) else 1.0
    under = ndtr((guardrail.at_least - mean) / sd) if math.isfinite(guardrail.at_least) else 0.0
    return np.asarray(below - under)


@dataclass(frozen=True)
class _Drawn:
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
            metric: _Drawn.of(model, known, own)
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
