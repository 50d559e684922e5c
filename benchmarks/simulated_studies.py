"""Simulated traffic for adaptive studies. Effects are in units of the least gain, and higher is better."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from mixwell.method.arrays import Floats, Ints
from mixwell.method.decision.adaptive.simulate import draw_sizes, spread_units
from mixwell.method.estimation.cells import Cells, Measure
from mixwell.method.limits import MAX_ARMS
from mixwell.method.tuning.plan import Sizes

GAIN = 0.1  # the least gain worth finding, in standard deviations of a unit's outcome
SIGMA2, TAU2 = 0.9, 0.1
SIZES = Sizes.from_moments(9.25, 282.31)  # as in the paper's application
# The variance of one cluster, such that the mean of n has VARIANCE / n.
VARIANCE = (TAU2 * (SIZES.variance + SIZES.mean**2) + SIGMA2 * SIZES.mean) / SIZES.mean**2
MARGIN = 0.2  # how far the guardrail's metric may fall

# From the rollout effects, the bias of each arm's units in a cluster that has every arm.
Spillover = Callable[[Floats, np.random.Generator], Floats]


def as_in_the_paper(effects: Floats, rng: np.random.Generator) -> Floats:
    return np.asarray(0.46 * effects + rng.normal(0, 0.25, len(effects)))


def reversed_effect(effects: Floats, rng: np.random.Generator) -> Floats:
    return -2 * effects


def taking(effects: Floats, rng: np.random.Generator) -> Floats:
    """Half of the useless arms look 3 better."""
    useless = 1 + np.flatnonzero(effects[1:] <= 0)
    return np.where(
        np.isin(np.arange(len(effects)), rng.permutation(useless)[: (len(useless) + 1) // 2]), 3.0, 0.0
    )


def convex(effects: Floats, rng: np.random.Generator) -> Floats:
    """An arm's effect grows with the square of its share, so little of it shows in a mix."""
    return -effects


@dataclass(frozen=True)
class SkewedTraffic:
    """Skewed sizes, outcomes with a skewness near 3, and a mean that drifts by twice the least gain.

    A unit's mean is its arm's effect plus its arm's bias times the part of its cluster that has other arms.
    """

    effects: Floats  # (A,) control's is 0
    bias: Floats  # (A,)
    power: int = 1  # 2 makes the spillover convex
    guarded: Floats | None = None  # (A,) effects on a second metric, in units of MARGIN
    covariate: bool = False  # one that explains half of each variance component
    phase: float = 0.0  # of the drift

    def __call__(self, chosen: Ints, before: int, rng: np.random.Generator) -> Cells:
        count, arms = len(chosen), len(self.effects)
        sizes = draw_sizes(SIZES, count, rng)
        cluster, arm, n = spread_units(chosen, sizes, arms, rng)
        mixing = (1 - (n / sizes[cluster]) ** self.power) / mean_mixing(arms, self.power)
        drift = 2 * np.sin(self.phase + (before + cluster) / 1000)
        total = n * GAIN * (self.effects[arm] + self.bias[arm] * mixing + drift)
        known = {"x": _noise(cluster, n, 0.5, rng)} if self.covariate else {}
        total += _noise(cluster, n, 0.5 if known else 1, rng) + known.get("x", 0)
        metrics = {"y": Measure(0.0, n, total, np.zeros(len(n)), covariates=known)}
        if self.guarded is not None:
            total = n * MARGIN * self.guarded[arm] + _noise(cluster, n, 1, rng)
            metrics["guarded"] = Measure(0.0, n, total, np.zeros(len(n)))
        return Cells(cluster, arm, n, metrics)


@cache
def mean_mixing(arms: int, power: int = 1) -> float:
    """Over the units of unit-randomized clusters, the mean of 1 − (its own arm's share) ** power."""
    others, sizes = (SIZES.values - 1) / arms, SIZES.values.astype(np.float64)
    own = 1 + others if power == 1 else (1 + others) ** 2 + others * (1 - 1 / arms)
    return float(SIZES.chances @ (sizes * (1 - own / sizes**power))) / SIZES.mean


def _noise(cluster: Ints, n: Ints, part: float, rng: np.random.Generator) -> Floats:
    """Each cell's total of gamma noise with a mean of 0, and `part` of each variance component."""
    shared = (rng.gamma(2, size=cluster[-1] + 1) - 2) * np.sqrt(part * TAU2 / 2)
    return np.asarray(n * shared[cluster] + (rng.gamma(0.4 * n) - 0.4 * n) * np.sqrt(part * SIGMA2 / 0.4))


def arms_of_units(chosen: Ints, cluster: Ints, arms: int, rng: np.random.Generator) -> Ints:
    """Each unit's arm, from its cluster's, which is -1 where units are randomized."""
    return np.where(chosen[cluster] < 0, rng.integers(arms, size=len(cluster)), chosen[cluster])


def cells_of_units(cluster: Ints, arm: Ints, outcomes: Mapping[str, Floats]) -> Cells:
    """As the builder makes them, at a part of its cost for a few hundred clusters. NaN is missing."""
    keys, cell = np.unique(cluster * MAX_ARMS + arm, return_inverse=True)
    metrics = {}
    for name, values in outcomes.items():
        y = np.nan_to_num(values)
        n, total = np.bincount(cell, np.isfinite(values)).astype(np.int64), np.bincount(cell, y).astype(float)
        m2 = np.maximum(np.bincount(cell, y * y) - total**2 / np.maximum(n, 1), 0)
        metrics[name] = Measure(0.0, n, total, m2)
    return Cells(keys // MAX_ARMS, keys % MAX_ARMS, np.bincount(cell), metrics)
