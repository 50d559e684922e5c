"""Whether an analysis shows a guardrail broken or a check failed, however often it is asked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from app.experiments.schemas import LiveGuardrail
from mixwell.method.estimation import sequential
from mixwell.method.estimation.effects import NO_VARIATION, always_valid
from mixwell.method.estimation.options import PLANNED_CLUSTERS
from mixwell.method.estimation.results import Analysis, Effect, Interval, MetricResult

LEVEL = 0.05  # two-sided, split evenly over the arms and the guardrails
CHECK_LEVEL = 0.01  # of each check, over all looks
CHECK_PRECISION = 100  # the mixture's g: a fault in logging should show within hundreds of clusters
CONSTANT_CLUSTERS = 30  # in an arm and in control, before an outcome that never varies can break a bound

Check = Literal["sample_ratio", "cluster_size"]


@dataclass(frozen=True)
class GuardrailStatus:
    """One guardrail on one arm. Figures are DM's, in percent of control's mean if the bounds are."""

    metric: str
    arm: str
    status: Literal["holds", "unclear", "broken"]
    estimate: float | None
    interval: Interval | None  # always valid, and corrected over the arms and the guardrails
    percent: bool
    at_least: float | None
    at_most: float | None
    action: Literal["alert", "pause"]
    unavailable: str | None = None  # why there is no interval


def statuses(
    guardrails: Sequence[LiveGuardrail], analysis: Analysis | None, planned_clusters: int | None
) -> list[GuardrailStatus]:
    """Each guardrail on each arm but control."""
    if analysis is None or not guardrails:
        return []
    planned = planned_clusters or PLANNED_CLUSTERS
    level = LEVEL / (len(guardrails) * (len(analysis.arms) - 1))
    return [
        _status(guardrail, analysis.metrics.get(guardrail.metric_name), arm, planned, level)
        for guardrail in guardrails
        for arm in analysis.arms[1:]
    ]


def _status(
    guardrail: LiveGuardrail, result: MetricResult | None, arm: str, planned: int, level: float
) -> GuardrailStatus:
    rows = {row.estimator: row for row in (result.effects if result else ()) if row.arm == arm}
    row = rows.get("dm", Effect(arm, "dm", unavailable="The metric has no outcomes yet."))
    bounds, figure = guardrail.resolve(), row.percent if guardrail.percent else row

    def interval_of(row: Effect, percent: bool = guardrail.percent) -> Interval | None:
        valid = always_valid(row, planned, level)
        return None if valid is None else valid.percent_interval if percent else valid.interval

    def outside(interval: Interval | None) -> bool:
        return interval is not None and (interval[1] < bounds.at_least or interval[0] > bounds.at_most)

    if (interval := interval_of(row)) is None:
        broken = result is not None and _plainly_broken(guardrail, result, row, interval_of(row, False))
        holds = False
    else:
        # LM can be biased even when no arm has any effect, so it may cast doubt but never break a guardrail.
        doubted = row.uneven_missing or outside(interval_of(rows.get("lm", row)))
        broken = outside(interval)
        holds = bounds.at_least <= interval[0] and interval[1] <= bounds.at_most and not doubted
    return GuardrailStatus(
        guardrail.metric_name,
        arm,
        "broken" if broken else "holds" if holds else "unclear",
        figure.estimate,
        interval,
        guardrail.percent,
        guardrail.at_least,
        guardrail.at_most,
        guardrail.action,
        None if interval else figure.unavailable or row.unavailable or "There are too few clusters yet.",
    )


def _plainly_broken(
    guardrail: LiveGuardrail, result: MetricResult, row: Effect, absolute: Interval | None
) -> bool:
    """Whether a bound is broken although there is no interval on its scale.

    That happens when nothing varies, or when control's mean is too near zero for a percent change. An arm
    that crashes where control never does is the very case that a guardrail is for.
    """
    control, own = result.arms[0], next(summary for summary in result.arms if summary.arm == row.arm)
    if row.estimate is None or control.mean is None:
        return False
    if absolute is not None:
        reach = (absolute[1] - absolute[0]) / 2
    elif row.unavailable == NO_VARIATION and min(control.clusters, own.clusters) >= CONSTANT_CLUSTERS:
        reach = 1e-9 * abs(row.estimate)
    else:
        return False
    bounds = guardrail.resolve()
    for sign, bound in ((-1, bounds.at_least), (1, bounds.at_most)):
        if math.isinf(bound):
            continue
        # A percent bound moves with control's mean, which adds that mean's error in proportion.
        limit = bound / 100 * abs(control.mean) if guardrail.percent else bound
        if sign * (row.estimate - limit) > reach * (1 + guardrail.percent * abs(bound) / 100):
            return True
    return False


def failed_checks(analysis: Analysis) -> list[Check]:
    """The checks that fail even allowing for every earlier and later look."""
    p_values: dict[Check, float | None] = {
        "sample_ratio": analysis.checks.sample_ratio.p_value,
        "cluster_size": analysis.checks.cluster_size.p_value,
    }
    return [
        check
        for check, p in p_values.items()
        if p is not None
        and sequential.over_repeated_looks(p, analysis.clusters, CHECK_PRECISION) < CHECK_LEVEL
    ]
