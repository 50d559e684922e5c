"""Power of a cluster-uniform experiment analysed by DM with CR2 errors.

Power is the chance that an arm with the stated effect is found to differ from control in that direction.
With enough clusters it comes from the closed-form variance and the noncentral t. With few, that is off by
up to 0.3 (arms get uneven numbers of clusters, and the largest clusters are often absent), so the
experiment is simulated from a fixed seed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr
from scipy.stats import nct
from scipy.stats import t as student

from mixwell.errors import Invalid
from mixwell.method.arrays import Floats
from mixwell.method.estimation.kernel import estimate_dm_batch
from mixwell.method.estimation.sequential import mixture_precision, multiplier
from mixwell.method.tuning.closed_form import ClosedForm
from mixwell.method.tuning.mixing import Ideal
from mixwell.method.tuning.model import Model
from mixwell.method.tuning.plan import Sizes, TrafficPlan

Method = Literal["closed_form", "simulation"]

MAX_CLUSTERS = 10**12
# Simulate below this many effective clusters an arm, unless one comparison would need too many drawn.
_FEW_EFFECTIVE, _MOST_SIMULATED = 50, 1000
_REPLICATIONS = 1000
_MOST_NONCENTRALITY = 1e3


@dataclass(frozen=True)
class Sizing:
    clusters: int  # over all arms
    effect: float
    power: float
    method: Method


@dataclass(frozen=True, eq=False)
class Trial:
    """Arms with equal shares. The two-sided `level` is split evenly over the comparisons with control."""

    arms: int
    sigma2: float
    tau2: float
    sizes: Sizes
    level: float = 0.05
    always_valid: bool = False  # tested by always-valid intervals, with these clusters as the planned size

    @property
    def design_effect(self) -> float:
        """How many times the variance is that of as many independent units."""
        return self._variance * self.sizes.mean / (2 * self.arms)

    def power(self, clusters: int, effect: float) -> Sizing:
        method = self._method(clusters)
        return Sizing(clusters, effect, self._curve(clusters, method)(abs(effect) / self._scale), method)

    def smallest_effect(self, clusters: int, power: float) -> Sizing:
        method = self._method(clusters)
        curve, sd = self._curve(clusters, method), math.sqrt(self._variance / clusters)
        if curve(_MOST_NONCENTRALITY * sd) < power:
            raise Invalid(
                f"With {clusters:,} clusters over {self.arms} arms no effect reaches a power of {power:g}: "
                "too often an arm has too few for a standard error. Plan more clusters.",
                "plan.clusters",
            )
        ratio = brentq(lambda z: curve(z * sd) - power, 0, _MOST_NONCENTRALITY) if curve(0) < power else 0
        return Sizing(clusters, ratio * sd * self._scale, power, method)

    def clusters(self, effect: float, power: float) -> Sizing:
        """The fewest clusters that reach the power."""
        size = abs(effect) / self._scale
        if self._curve(MAX_CLUSTERS, "closed_form")(size) < power:
            raise Invalid(
                f"An effect of {effect:g} needs more than {MAX_CLUSTERS:,} clusters. State a larger one.",
                "effect",
            )
        least = 2 * self.arms
        clusters = _smallest_count(lambda n: self._curve(n, "closed_form")(size) >= power, least, least, 2, 0)
        method = self._method(clusters)
        if method == "simulation":  # no finer than its Monte Carlo error
            clusters = _smallest_count(
                lambda n: self._curve(n, method)(size) >= power, least, clusters, 1.15, 0.02
            )
        return Sizing(clusters, effect, power, method)

    @property
    def _scale(self) -> float:
        return math.sqrt(self.sigma2 + self.tau2)

    @property
    def _rho_u(self) -> float:
        return self.tau2 / (self.sigma2 + self.tau2)

    @cached_property
    def _variance(self) -> float:
        """Of one effect, times the clusters, in units of the outcome's variance."""
        pair = ClosedForm(Ideal.dirichlet(np.ones(2), 1), TrafficPlan(1, self.sizes))
        model = Model(np.zeros((2, 2)), 1 - self._rho_u, self._rho_u)
        return float(pair.errors(model).covariance[0, 0]) * self.arms / 2

    def _effective(self, clusters: int) -> float:
        return TrafficPlan(clusters, self.sizes).effective_clusters(np.array([1 / self.arms]))

    def _method(self, clusters: int) -> Method:
        few = self._effective(clusters) < _FEW_EFFECTIVE and 2 * clusters / self.arms <= _MOST_SIMULATED
        return "simulation" if few else "closed_form"

    def _critical(self, df: float | Floats, clusters: int) -> Floats:
        level = self.level / (self.arms - 1)
        if self.always_valid:
            reach = multiplier(2 * clusters / self.arms, df, mixture_precision(clusters, level), level)
            return np.minimum(reach, 2 * _MOST_NONCENTRALITY)
        return np.asarray(student.isf(level / 2, df))

    def _curve(self, clusters: int, method: Method) -> Callable[[float], float]:
        """Power as a function of the effect, in standard deviations of the outcome."""
        if method == "simulation" and 2 * clusters / self.arms <= 4 * _MOST_SIMULATED:
            return self._simulated(clusters)
        df, sd = max(2 * self._effective(clusters) - 2, 1), math.sqrt(self._variance / clusters)
        critical = self._critical(df, clusters)
        return lambda effect: float(nct.sf(critical, df, min(effect / sd, _MOST_NONCENTRALITY)))

    def _simulated(self, clusters: int) -> Callable[[float], float]:
        """Simulate one comparison with no effect, since an effect only shifts the estimate.

        The precision-weighted difference is normal and independent of the residuals, so it is integrated
        out. That leaves a smooth curve with a third of the Monte Carlo error.
        """
        drawn = np.random.default_rng(0).binomial(clusters, 2 / self.arms, _REPLICATIONS)
        # The cluster axis is drawn last, so that a larger experiment extends a smaller one.
        shape = (max(int(drawn.max()), 1), _REPLICATIONS)
        size = np.random.default_rng(1).choice(self.sizes.values, shape, p=self.sizes.chances).T
        treated = np.random.default_rng(2).random(shape).T < 0.5
        variance = self._rho_u + (1 - self._rho_u) / size
        means = np.sqrt(variance) * np.random.default_rng(3).standard_normal(shape).T
        cells = np.stack([~treated, treated], axis=-1) & (np.arange(shape[0]) < drawn[:, None])[..., None]
        found = estimate_dm_batch(cells * size[..., None], cells * (size * means)[..., None])
        known = np.isfinite(found.se[:, 0])
        precision = (cells / variance[..., None])[known]
        weighted = (precision * means[known, :, None]).sum(axis=1) / precision.sum(axis=1)
        margin = (found.estimate[known] - self._critical(found.df[known], clusters) * found.se[known])[:, 0]
        margin -= weighted[:, 1] - weighted[:, 0]
        sd = np.sqrt((1 / precision.sum(axis=1)).sum(axis=1))
        return lambda effect: float(ndtr((min(effect, 1e100) + margin) / sd).sum() / _REPLICATIONS)


def _smallest_count(
    enough: Callable[[int], bool], least: int, guess: int, step: float, tolerance: float
) -> int:
    """The smallest count from `least` up that is enough: bracket it in steps from `guess`, then bisect."""
    low = high = guess
    while not enough(high):
        low, high = high, math.ceil(high * step)
    while low == high:
        low = max(int(high / step), least - 1)
        if low >= least and enough(low):
            high = low
    while high - low > max(1, tolerance * high):
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high
