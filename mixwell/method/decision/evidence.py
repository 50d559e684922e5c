"""Applying a rule to an analysis: one decision for all clusters, and one for each value of its segment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mixwell.method.decision.rule import Estimate, Evidence, Rule, Verdict, decide
from mixwell.method.estimation.results import Analysis, Effect, Estimator


@dataclass(frozen=True)
class Scope:
    """The verdict on the clusters with one value of the segment, or on all of them if `value` is None."""

    value: str | None
    clusters: int
    verdict: Verdict


def apply_rule(rule: Rule, analysis: Analysis, estimator: Estimator) -> list[Scope]:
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

    def verdict(found: Mapping[str, Sequence[Effect]]) -> Verdict:
        evidence = {arm: _evidence(rule, found, arm, estimator) for arm in analysis.arms[1:]}
        return decide(rule, evidence, decisions=len(effects))

    return [Scope(value, clusters[value], verdict(found)) for value, found in effects.items()]


def _evidence(
    rule: Rule, effects: Mapping[str, Sequence[Effect]], arm: str, estimator: Estimator
) -> Evidence:
    def estimate(metric: str, percent: bool = False) -> Estimate | None:
        for effect in effects.get(metric, ()):
            if (effect.arm, effect.estimator) == (arm, estimator):
                figure = effect.percent if percent else effect
                if figure.estimate is not None and figure.se is not None and effect.df is not None:
                    return Estimate(figure.estimate, figure.se, effect.df)
        return None

    guardrails = tuple(estimate(guardrail.metric, guardrail.percent) for guardrail in rule.goal.guardrails)
    return Evidence(estimate(rule.goal.metric), guardrails)
