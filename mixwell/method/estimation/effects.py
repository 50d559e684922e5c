"""From the kernel's arrays to rows of effects, with a reason wherever a figure cannot be had."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy import special

from mixwell.method.arrays import Floats
from mixwell.method.estimation import sequential
from mixwell.method.estimation.fit import Fit
from mixwell.method.estimation.kernel import Estimates, covariance, estimate_contrasts
from mixwell.method.estimation.options import EstimationOptions
from mixwell.method.estimation.results import AlwaysValid, Effect, Estimator, Interval, Percent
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


def rounding_of(spread: float, centre: float) -> float:
    """The size below which a standard error is only floating-point rounding."""
    return 1e-10 * spread if spread > 1e-14 * abs(centre) else 1e-10 * abs(centre)


@dataclass(frozen=True)
class ArmMeans:
    """One estimator's effects, with what percent changes need."""

    effects: Estimates
    control: float  # control's mean, less the outcomes' centre; NaN where it is not identified
    covariance: Floats  # (A, A) of the arms' means
    guard: Floats | float = 1.0  # (A - 1,) the guarded errors over the plain ones

    @classmethod
    def of(cls, fit: Fit, sandwich: SandwichSums, targets: Floats) -> Self:
        targets = fit.padded(targets)
        control = float(targets[0] @ fit.coefficients[0]) if fit.estimable(targets)[0][0] else np.nan
        return cls(estimate_contrasts(fit, sandwich, targets), control, covariance(fit, sandwich))

    @property
    def guarded(self) -> Floats:
        return self.effects.se * self.guard

    def guarded_by(self, pooled: Floats) -> Self:
        """With guarded errors of at least these."""
        se = self.effects.se
        return replace(self, guard=np.fmax(pooled / np.where(se > 1e-9 * pooled, se, np.nan), 1))

    def between_effects(self) -> Floats:
        """(A - 1, A - 1) the covariance of the effects, which share a control."""
        v = self.covariance
        return np.asarray(v[1:, 1:] - v[1:, :1] - v[:1, 1:] + v[0, 0])


@dataclass(frozen=True)
class EffectRows:
    """Makes the result rows for one metric in one group of clusters."""

    arms: Sequence[str]
    options: EstimationOptions
    units: Floats  # (A,) with an outcome
    clusters: Floats  # (A - 1,) that hold an arm or control
    centre: float
    rounding: float
    unit: float = 1.0  # the figures that come in are multiples of this
    refused: Mapping[int, str] = field(default_factory=dict)  # arms that get no estimate, and why
    uneven: Collection[str] = ()  # arms whose outcomes are missing more or less often than control's

    def effects(self, estimator: Estimator, means: ArmMeans, fallback: Sequence[Effect] = ()) -> list[Effect]:
        """`fallback` has the rows to use where an effect is not identified."""
        unknown = PILOT_NOT_IDENTIFIED if estimator == "dm_corrected" else NOT_IDENTIFIED
        rows = []
        for i, guard in enumerate(np.broadcast_to(means.guard, len(self.arms) - 1).tolist()):
            row = self.row(i, estimator, means.effects, unknown)
            if row.estimate is None and fallback and fallback[i].estimate is not None:
                rows.append(replace(fallback[i], estimator=estimator, fallback=True))
            else:
                rows.append(self._guarded(row, self._percent(i, row, means), guard, int(self.clusters[i])))
        corrected = holm([row.p_value for row in rows])
        return [replace(row, p_holm=p) for row, p in zip(rows, corrected, strict=True)]

    def row(self, i: int, estimator: Estimator, effects: Estimates, unknown: str) -> Effect:
        """Contrast i, of arm i + 1. `unknown` is the reason to give if it is not identified."""
        arm, estimate, se, df = (
            self.arms[i + 1],
            *(float(v[i]) for v in (effects.estimate, effects.se, effects.df)),
        )
        if empty := [self.arms[m] for m in (0, i + 1) if self.units[m] == 0]:
            return Effect(arm, estimator, unavailable=f"The arm {empty[0]!r} has no outcomes.")
        if reason := self.refused.get(0) or self.refused.get(i + 1):
            return Effect(arm, estimator, unavailable=reason)
        if np.isnan(estimate):
            return Effect(arm, estimator, unavailable=unknown)
        if np.isnan(se):
            return Effect(arm, estimator, estimate * self.unit, unavailable=ONE_CLUSTER)
        estimate = 0.0 if abs(estimate) <= self.rounding else estimate
        if se <= self.rounding:
            return Effect(arm, estimator, estimate * self.unit, unavailable=NO_VARIATION)
        p_value, estimate, se = _p_value(estimate / se, df), estimate * self.unit, se * self.unit
        return Effect(arm, estimator, estimate, se, df, self._interval(estimate, se, df), p_value=p_value)

    def _percent(self, i: int, row: Effect, means: ArmMeans) -> Percent:
        base = self.centre + means.control
        if row.estimate is None:
            return Percent(unavailable=row.unavailable)
        if np.isnan(base):
            return Percent(unavailable="Control's mean under its own rollout is not identified.")
        if abs(base) <= self.rounding + 1e-14 * abs(self.centre):
            return Percent(unavailable="Control's mean is zero, so a percent change has no meaning.")
        shown = base * self.unit
        estimate = 100 * row.estimate / abs(shown)
        if row.se is None or row.df is None:
            return Percent(estimate, unavailable=row.unavailable, base=shown)
        v, m, ratio = means.covariance, i + 1, 1 + row.estimate / shown
        if v[0, 0] > (_LOOSE_BASE * base) ** 2:
            return Percent(estimate, unavailable=LOOSE_BASE, base=shown)
        error = float(np.sqrt(max(v[m, m] - 2 * ratio * v[m, 0] + ratio**2 * v[0, 0], 0)))
        if error <= self.rounding:
            return Percent(estimate, unavailable=NO_VARIATION, base=shown)
        se = 100 * error / abs(base)
        return Percent(estimate, se, self._interval(estimate, se, row.df), base=shown)

    def _guarded(self, row: Effect, percent: Percent, guard: float, clusters: int) -> Effect:
        row = replace(row, percent=percent, clusters=clusters, uneven_missing=row.arm in self.uneven)
        if row.estimate is None or row.se is None or row.df is None:
            return row
        se = row.se * guard
        if percent.estimate is not None and percent.se is not None:
            # The guard's extra variance may be the arm's own, which a fall in the arm's mean does not shrink.
            extra = 100 * row.se * math.sqrt(guard**2 - 1) / abs(percent.base or 1)
            error = math.hypot(percent.se, extra)
            interval = self._interval(percent.estimate, error, row.df)
            percent = replace(percent, guarded_se=error, guarded_interval=interval)
        row = replace(
            row,
            percent=percent,
            guarded_se=se,
            guarded_interval=self._interval(row.estimate, se, row.df),
            guarded_p_value=_p_value(row.estimate / se, row.df),
        )
        if self.options.planned_clusters is None or row.estimator == "dm_corrected":
            return row
        return replace(row, always_valid=always_valid(row, self.options.planned_clusters, self.options.level))

    def _interval(self, estimate: float, se: float, df: float) -> Interval:
        reach = -float(special.stdtrit(df, self.options.level / 2)) * se
        return estimate - reach, estimate + reach


def _p_value(t: float, df: float) -> float:
    return float(2 * special.stdtr(df, -abs(t)))


def always_valid(row: Effect, planned: int, level: float) -> AlwaysValid | None:
    """A row's interval for repeated looks, or None while it would be unbounded."""
    if row.estimate is None or row.guarded_se is None or row.df is None or row.clusters is None:
        return None
    g, percent = sequential.mixture_precision(planned, level), row.percent
    reach = float(sequential.multiplier(row.clusters, row.df, g, level))
    if math.isinf(reach):
        return None
    in_percent = None
    if percent.estimate is not None and percent.guarded_se is not None:
        in_percent = (
            percent.estimate - reach * percent.guarded_se,
            percent.estimate + reach * percent.guarded_se,
        )
    return AlwaysValid(
        (row.estimate - reach * row.guarded_se, row.estimate + reach * row.guarded_se),
        float(sequential.p_value(row.estimate / row.guarded_se, row.clusters, row.df, g)),
        in_percent,
    )


def subtract_bias(dm: ArmMeans, bias: ArmMeans) -> ArmMeans:
    """DM less its bias. The two are independent, so variances add, with Welch's degrees of freedom."""
    main, pilot = dm.effects, bias.effects
    variance = main.se**2 + pilot.se**2
    share = main.se**2 / np.where(variance == 0, 1, variance)
    df = 1 / (share**2 / main.df + (1 - share) ** 2 / pilot.df)
    effects = Estimates(main.estimate - pilot.estimate, np.sqrt(variance), df, main.fallback)
    corrected = ArmMeans(effects, dm.control - bias.control, dm.covariance + bias.covariance)
    return corrected.guarded_by(np.hypot(dm.guarded, pilot.se))


def with_variance_reduction(adjusted: Sequence[Effect], plain: Sequence[Effect]) -> list[Effect]:
    """The adjusted rows, each with the share of the plain row's variance that the covariates removed."""
    errors = {(row.arm, row.estimator): row.se for row in plain}
    return [
        replace(row, variance_reduction=1 - (row.se / before) ** 2)
        if row.se and (before := errors.get((row.arm, row.estimator)))
        else row
        for row in adjusted
    ]


def holm(p_values: Sequence[float | None]) -> list[float | None]:
    """Holm's step-down correction (1979), over the p-values that there are."""
    known = sorted((p, i) for i, p in enumerate(p_values) if p is not None)
    corrected: list[float | None] = [None] * len(p_values)
    highest = 0.0
    for rank, (p, i) in enumerate(known):
        corrected[i] = highest = min(1.0, max(highest, p * (len(known) - rank)))
    return corrected
