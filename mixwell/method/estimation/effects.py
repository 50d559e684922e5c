"""From the kernel's arrays to rows of effects, with a reason wherever a figure cannot be had."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from mixwell.method.arrays import Floats
from mixwell.method.estimation.fit import Fit
from mixwell.method.estimation.kernel import Estimates, covariance, estimate_contrasts
from mixwell.method.estimation.passes import FitSums
from mixwell.method.estimation.results import Effect, Estimator, Interval, Percent
from mixwell.method.estimation.sandwich import SandwichSums

NOT_IDENTIFIED = "The shares vary too little between clusters to identify this effect."
NO_VARIATION = "The outcome does not vary between clusters around this fit, so there is no standard error."
ONE_CLUSTER = (
    "The estimate rests on a single cluster that the fit passes through exactly, so there is no standard "
    "error. It needs more clusters in this arm and in control, or fewer slopes."
)
PILOT_NOT_IDENTIFIED = (
    "The pilot cannot identify this arm's bias. It needs outcomes in this arm and in control, from clusters "
    "that mix the arms in varied shares."
)
LOOSE_BASE = (
    "By this estimator, control's mean is too uncertain to divide by, so a percent interval would mislead. "
    "Read the absolute effect."
)
_LOOSE_BASE = 0.25  # its standard error over its size; past this the delta method loses its coverage


@dataclass(frozen=True)
class ArmMeans:
    """One estimator's effects, with what percent changes need."""

    effects: Estimates
    control: float  # control's mean, less the outcomes' centre; NaN where it is not identified
    covariance: Floats  # (A, A) of the arms' means

    @classmethod
    def of(cls, fit: Fit, sandwich: SandwichSums, targets: Floats) -> Self:
        control = float(targets[0] @ fit.coefficients[0]) if fit.estimable(targets)[0][0] else np.nan
        return cls(estimate_contrasts(fit, sandwich, targets), control, covariance(fit, sandwich))

    def between_effects(self) -> Floats:
        """(A - 1, A - 1) the covariance of the effects, which share a control."""
        v = self.covariance
        return np.asarray(v[1:, 1:] - v[1:, :1] - v[:1, 1:] + v[0, 0])


@dataclass(frozen=True)
class EffectRows:
    """Makes the result rows for one metric in one group of clusters."""

    arms: Sequence[str]
    sums: FitSums
    level: float

    def effects(self, estimator: Estimator, means: ArmMeans, fallback: Sequence[Effect] = ()) -> list[Effect]:
        """`fallback` has the rows to use where an effect is not identified."""
        unknown = PILOT_NOT_IDENTIFIED if estimator == "dm_corrected" else NOT_IDENTIFIED
        rows = []
        for i in range(len(self.arms) - 1):
            row = self.row(i, estimator, means.effects, unknown)
            if row.estimate is None and fallback and fallback[i].estimate is not None:
                rows.append(replace(fallback[i], estimator=estimator, fallback=True))
            else:
                rows.append(replace(row, percent=self._percent(i, row, means)))
        corrected = holm([row.p_value for row in rows])
        return [replace(row, p_holm=p) for row, p in zip(rows, corrected, strict=True)]

    def row(self, i: int, estimator: Estimator, effects: Estimates, unknown: str) -> Effect:
        """Contrast i, of arm i + 1. `unknown` is the reason to give if it is not identified."""
        arm, estimate, se, df = (
            self.arms[i + 1],
            *(float(v[i]) for v in (effects.estimate, effects.se, effects.df)),
        )
        if empty := [self.arms[m] for m in (0, i + 1) if self.sums.dm.n[m] == 0]:
            return Effect(arm, estimator, unavailable=f"The arm {empty[0]!r} has no outcomes.")
        if np.isnan(estimate):
            return Effect(arm, estimator, unavailable=unknown)
        if np.isnan(se):
            return Effect(arm, estimator, estimate, unavailable=ONE_CLUSTER)
        if se <= self.sums.rounding:
            estimate = 0.0 if abs(estimate) <= self.sums.rounding else estimate
            return Effect(arm, estimator, estimate, unavailable=NO_VARIATION)
        p_value = float(2 * special.stdtr(df, -abs(estimate) / se))
        return Effect(arm, estimator, estimate, se, df, self._interval(estimate, se, df), p_value=p_value)

    def _percent(self, i: int, row: Effect, means: ArmMeans) -> Percent:
        base = self.sums.centre + means.control
        if row.estimate is None:
            return Percent(unavailable=row.unavailable)
        if np.isnan(base):
            return Percent(unavailable="Control's mean under its own rollout is not identified.")
        if abs(base) <= self.sums.rounding + 1e-14 * abs(self.sums.centre):
            return Percent(unavailable="Control's mean is zero, so a percent change has no meaning.")
        estimate = 100 * row.estimate / abs(base)
        if row.se is None or row.df is None:
            return Percent(estimate, unavailable=row.unavailable, base=base)
        v, m, ratio = means.covariance, i + 1, 1 + row.estimate / base
        if v[0, 0] > (_LOOSE_BASE * base) ** 2:
            return Percent(estimate, unavailable=LOOSE_BASE, base=base)
        error = float(np.sqrt(max(v[m, m] - 2 * ratio * v[m, 0] + ratio**2 * v[0, 0], 0)))
        if error <= self.sums.rounding:
            return Percent(estimate, unavailable=NO_VARIATION, base=base)
        se = 100 * error / abs(base)
        return Percent(estimate, se, self._interval(estimate, se, row.df), base=base)

    def _interval(self, estimate: float, se: float, df: float) -> Interval:
        reach = -float(special.stdtrit(df, self.level / 2)) * se
        return estimate - reach, estimate + reach


def subtract_bias(dm: ArmMeans, bias: ArmMeans) -> ArmMeans:
    """DM less its bias. The two are independent, so variances add, with Welch's degrees of freedom."""
    main, pilot = dm.effects, bias.effects
    variance = main.se**2 + pilot.se**2
    share = main.se**2 / np.where(variance == 0, 1, variance)
    df = 1 / (share**2 / main.df + (1 - share) ** 2 / pilot.df)
    effects = Estimates(main.estimate - pilot.estimate, np.sqrt(variance), df, main.fallback)
    return ArmMeans(effects, dm.control - bias.control, dm.covariance + bias.covariance)


def holm(p_values: Sequence[float | None]) -> list[float | None]:
    """Holm's step-down correction (1979), over the p-values that there are."""
    known = sorted((p, i) for i, p in enumerate(p_values) if p is not None)
    corrected: list[float | None] = [None] * len(p_values)
    highest = 0.0
    for rank, (p, i) in enumerate(known):
        corrected[i] = highest = min(1.0, max(highest, p * (len(known) - rank)))
    return corrected
