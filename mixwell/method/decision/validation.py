"""Which arms a validation tries, and on how many clusters."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.decision.power import Trial
from mixwell.method.decision.rule import ArmVerdict, Rule, SegmentVerdict
from mixwell.method.estimation.results import Analysis
from mixwell.method.tuning.plan import Sizes

FINALISTS = 3
# Selection and mixing overstate a screened winner's gain and its room to the guardrails. Size for this part.
DISCOUNT = 2 / 3


@dataclass(frozen=True)
class MetricVariance:
    sigma2: float
    tau2: float
    control_mean: float


@dataclass(frozen=True)
class MainRunSummary:
    """The main run's verdicts, variances and cluster sizes, from which a validation is sized."""

    scopes: Sequence[SegmentVerdict]  # the whole first
    noise: Mapping[str, MetricVariance]  # for each metric whose variance is known and above zero
    size_histogram: Sequence[tuple[int, int]]

    @classmethod
    def of(cls, scopes: Sequence[SegmentVerdict], analysis: Analysis) -> Self:
        noise = {}
        for metric, result in analysis.metrics.items():
            parts, control = result.variance_components, result.arms[0].mean
            sigma2, tau2 = parts.sigma2 or 0.0, parts.tau2 or 0.0
            if sigma2 + tau2 > 0 and control is not None:
                noise[metric] = MetricVariance(sigma2, tau2, control)
        return cls(scopes, noise, analysis.cluster_sizes.histogram if analysis.cluster_sizes else [])

    @property
    def finalists(self) -> tuple[str, ...]:
        """The leading arms that passed, and each segment's winner."""
        whole, *segments = (scope.verdict.passed for scope in self.scopes)
        return tuple(dict.fromkeys([*whole[:FINALISTS], *(passed[0] for passed in segments if passed)]))


@dataclass(frozen=True)
class Need:
    """The clusters, over all arms and segments, that one test needs to have the power."""

    metric: str
    segment: str | None
    effect: float  # the gain to detect, or a guardrail's distance from its bound, in the metric's units
    clusters: int


def needs(
    rule: Rule, screening: MainRunSummary, arms: Sequence[str], power: float, effect: float | None = None
) -> list[Need]:
    """What the leader among `arms` needs on each metric, in the whole and in each segment that it won."""
    sizes = Sizes.of(*zip(*screening.size_histogram, strict=True))
    level, found = rule.level / len(screening.scopes), []
    for scope in screening.scopes:
        leader = _leader(rule, scope, arms)
        share = scope.clusters / screening.scopes[0].clusters
        for metric, distance in _effects_to_detect(rule, screening, leader, effect) if leader else ():
            if (noise := screening.noise.get(metric)) and distance > 0:
                trial = Trial(len(arms) + 1, noise.sigma2, noise.tau2, sizes, level)
                clusters = math.ceil(trial.clusters(distance, power).clusters / share)
                found.append(Need(metric, scope.value, distance, clusters))
    if not any(need.metric == rule.goal.metric for need in found):
        raise Invalid(
            f"The main run shows no gain in {rule.goal.metric!r} for these arms, or no variance, to size the "
            "validation by.",
            "effect",
            Remedy("Give {}, or {}.", Option("effect"), Option("clusters")),
        )
    return found


def _leader(rule: Rule, scope: SegmentVerdict, arms: Sequence[str]) -> ArmVerdict | None:
    chosen = [judged for judged in scope.verdict.arms if judged.arm in arms]
    passed = [judged for judged in chosen if judged.status == "passed"]
    contenders = passed or (chosen if scope.value is None else [])
    return max(contenders, key=lambda judged: _gain(rule, judged), default=None)


def _gain(rule: Rule, judged: ArmVerdict) -> float:
    return rule.goal.sign * (judged.primary.estimate or 0)


def _effects_to_detect(
    rule: Rule, screening: MainRunSummary, leader: ArmVerdict, effect: float | None
) -> Iterator[tuple[str, float]]:
    yield rule.goal.metric, effect or max(DISCOUNT * _gain(rule, leader), rule.minimum_effect)
    for guardrail, finding in zip(rule.goal.guardrails, leader.guardrails, strict=True):
        if finding.estimate is not None and (noise := screening.noise.get(guardrail.metric)):
            room = min(guardrail.at_most - finding.estimate, finding.estimate - guardrail.at_least)
            unit = abs(noise.control_mean) / 100 if guardrail.percent else 1
            yield guardrail.metric, DISCOUNT * room * unit
