"""The decision rule: from each arm's effects to ship, keep control, or not enough evidence.

The level is two-sided and split evenly over the comparisons, so all their intervals hold together. An arm
must pass on the primary metric and on every guardrail, which needs no further split (Berger, 1982).
Intervals use the guarded error, and an arm that changes which units are measured gets no claim.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from scipy.stats import t as student

from mixwell.method.estimation.results import Analysis, Effect, Estimator

Direction = Literal["lower", "higher"]


@dataclass(frozen=True)
class Guardrail:
    """Bounds on a metric's effect against control, in its own units or in percent of control's mean."""

    metric: str
    at_least: float = -math.inf
    at_most: float = math.inf
    percent: bool = False


@dataclass(frozen=True)
class Goal:
    """The primary metric, the direction in which it is better, and the guardrails."""

    metric: str
    direction: Direction
    guardrails: tuple[Guardrail, ...] = ()

    @property
    def sign(self) -> int:
        """What turns an effect on the primary metric into a gain."""
        return 1 if self.direction == "higher" else -1

    @property
    def metrics(self) -> tuple[str, ...]:
        """Each metric once, the primary first."""
        return tuple(dict.fromkeys([self.metric, *(guardrail.metric for guardrail in self.guardrails)]))

    def in_percent(self, metric: str) -> bool:
        """Whether the metric's effects are judged as percentages of control's mean."""
        return any(guardrail.percent for guardrail in self.guardrails if guardrail.metric == metric)


Outcome = Literal["ship", "keep_control", "not_enough_evidence", "no_claim"]
Status = Literal["passed", "failed", "unclear"]
Check = Literal["cluster_size", "missing_outcomes"]


@dataclass(frozen=True)
class Estimate:
    value: float
    se: float
    df: float
    failed_check: Check | None = None


@dataclass(frozen=True)
class ArmEffects:
    """One arm's effects against control; None where the data gave no estimate or no error."""

    primary: Estimate | None
    guardrails: tuple[Estimate | None, ...] = ()  # in the goal's order, each on the scale of its bounds
    percent: Estimate | None = None  # the primary, in percent of control's mean


@dataclass(frozen=True)
class Rule:
    goal: Goal
    level: float = 0.05
    minimum_effect: float = 0.0  # a gain that is surely below this is not worth shipping
    # An arm may pass though it changes the units per cluster: the user says so, or the goal has a per-cluster
    # metric, which sees that change.
    accept_size_change: bool = False


@dataclass(frozen=True)
class EffectVerdict:
    """Whether one effect's interval meets the rule."""

    status: Status
    estimate: float | None = None
    interval: tuple[float, float] | None = None
    withheld: Check | None = None  # the failed check that keeps it from passing


@dataclass(frozen=True)
class ArmVerdict:
    arm: str
    primary: EffectVerdict
    guardrails: tuple[EffectVerdict, ...]
    percent: EffectVerdict | None = None  # the primary, in percent of control's mean

    @property
    def status(self) -> Status:
        found = {finding.status for finding in (self.primary, *self.guardrails)}
        return "failed" if "failed" in found else "unclear" if "unclear" in found else "passed"

    @property
    def withheld(self) -> Check | None:
        """The failed check that alone keeps the arm from passing."""
        findings = (self.primary, *self.guardrails)
        if all(finding.status == "passed" or finding.withheld for finding in findings):
            return next((finding.withheld for finding in findings if finding.withheld), None)
        return None


@dataclass(frozen=True)
class Verdict:
    """`passed` holds the arms that beat control within the guardrails, the largest gain first."""

    outcome: Outcome
    passed: tuple[str, ...]
    arms: tuple[ArmVerdict, ...]

    @property
    def winner(self) -> str | None:
        return self.passed[0] if self.passed else None


@dataclass(frozen=True)
class SegmentVerdict:
    """The verdict on the clusters with one value of the segment, or on all of them if `value` is None."""

    value: str | None
    clusters: int
    verdict: Verdict


def apply_rule(rule: Rule, analysis: Analysis, estimator: Estimator) -> list[SegmentVerdict]:
    """The whole first, then each segment. They share the rule's level."""
    results = {metric: analysis.metrics[metric] for metric in rule.goal.metrics}
    effects: dict[str | None, dict[str, Sequence[Effect]]] = {
        None: {metric: result.effects for metric, result in results.items()}
    }
    clusters: dict[str | None, int] = {None: analysis.clusters}
    for metric, result in results.items():
        for segment in result.segments:
            if segment.value is not None:
                effects.setdefault(segment.value, {})[metric] = segment.effects
                clusters[segment.value] = segment.clusters
    failed = _failed_checks(rule, analysis)

    def verdict(found: Mapping[str, Sequence[Effect]]) -> Verdict:
        evidence = {arm: _arm_effects(rule, found, arm, estimator, failed) for arm in analysis.arms[1:]}
        return decide(rule, evidence, decisions=len(effects))

    return [SegmentVerdict(value, clusters[value], verdict(found)) for value, found in effects.items()]


def _failed_checks(rule: Rule, analysis: Analysis) -> dict[tuple[str, str], Check]:
    """By arm and metric. A check that fails on all clusters holds in each segment too."""
    sizes = analysis.checks.cluster_size
    resized = sizes.arms if sizes and not rule.accept_size_change else ()
    failed: dict[tuple[str, str], Check] = {(arm, rule.goal.metric): "cluster_size" for arm in resized}
    for metric in rule.goal.metrics:
        uneven = (effect.arm for effect in analysis.metrics[metric].effects if effect.uneven_missing)
        failed |= {(arm, metric): "missing_outcomes" for arm in uneven}
    return failed


def _arm_effects(
    rule: Rule,
    effects: Mapping[str, Sequence[Effect]],
    arm: str,
    estimator: Estimator,
    failed: Mapping[tuple[str, str], Check],
) -> ArmEffects:
    def estimate(metric: str, percent: bool = False) -> Estimate | None:
        rows = {effect.estimator: effect for effect in effects.get(metric, ()) if effect.arm == arm}
        effect = rows.get(estimator) or rows.get("dm")  # a quantile has only DM
        if effect is None:
            return None
        figure = effect.percent if percent else effect
        if figure.estimate is None or figure.se is None or effect.df is None:
            return None
        check = "missing_outcomes" if effect.uneven_missing else failed.get((arm, metric))
        return Estimate(figure.estimate, figure.guarded_se or figure.se, effect.df, check)

    guardrails = tuple(estimate(guardrail.metric, guardrail.percent) for guardrail in rule.goal.guardrails)
    in_percent = estimate(rule.goal.metric, percent=True)
    return ArmEffects(estimate(rule.goal.metric), guardrails, in_percent)


def decide(rule: Rule, evidence: Mapping[str, ArmEffects], decisions: int = 1) -> Verdict:
    """Judge each arm against control, as one of `decisions` that share the rule's level."""
    level = rule.level / (len(evidence) * decisions)
    arms = tuple(_judge(rule, arm, effects, level) for arm, effects in evidence.items())
    passed = [arm for arm in arms if arm.status == "passed"]
    passed.sort(key=lambda arm: -rule.goal.sign * (arm.primary.estimate or 0))
    if passed:
        return Verdict("ship", tuple(arm.arm for arm in passed), arms)
    if any(arm.withheld for arm in arms):
        return Verdict("no_claim", (), arms)
    ruled_out = all(arm.status == "failed" for arm in arms)
    return Verdict("keep_control" if ruled_out else "not_enough_evidence", (), arms)


def _judge(rule: Rule, arm: str, evidence: ArmEffects, level: float) -> ArmVerdict:
    guarded = zip(rule.goal.guardrails, evidence.guardrails, strict=True)
    guardrails = tuple(
        _withhold(_judge_guardrail(guardrail, effect, level), effect) for guardrail, effect in guarded
    )
    primary, percent = _withhold(_judge_gain(rule, evidence.primary, level), evidence.primary), None
    if evidence.percent is not None:
        percent = replace(
            primary, estimate=evidence.percent.value, interval=_interval(evidence.percent, level)
        )
    return ArmVerdict(arm, primary, guardrails, percent)


def _withhold(verdict: EffectVerdict, effect: Estimate | None) -> EffectVerdict:
    if verdict.status == "passed" and effect is not None and effect.failed_check:
        return replace(verdict, status="unclear", withheld=effect.failed_check)
    return verdict


def _interval(effect: Estimate, level: float) -> tuple[float, float]:
    half = float(student.isf(level / 2, effect.df)) * effect.se
    return effect.value - half, effect.value + half


def _judge_gain(rule: Rule, effect: Estimate | None, level: float) -> EffectVerdict:
    if effect is None:
        return EffectVerdict("unclear")
    interval = _interval(effect, level)
    least, most = sorted(rule.goal.sign * end for end in interval)
    status: Status = "failed" if most <= rule.minimum_effect else "passed" if least > 0 else "unclear"
    return EffectVerdict(status, effect.value, interval)


def _judge_guardrail(guardrail: Guardrail, effect: Estimate | None, level: float) -> EffectVerdict:
    if effect is None:
        return EffectVerdict("unclear")
    low, high = interval = _interval(effect, level)
    if guardrail.at_least <= low and high <= guardrail.at_most:
        return EffectVerdict("passed", effect.value, interval)
    outside = high < guardrail.at_least or low > guardrail.at_most
    return EffectVerdict("failed" if outside else "unclear", effect.value, interval)
