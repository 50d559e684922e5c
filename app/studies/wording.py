"""Rules and decisions, as people read them."""

from collections.abc import Sequence

from app.base.db.columns import now
from app.studies.replies import Decision, JudgedArm, JudgedEffect, SegmentDecision
from app.studies.schemas import Estimator, PhaseName, RuleRequest
from app.studies.store import TITLES
from mixwell.api.goals import GuardrailRequest
from mixwell.method.decision.rule import EffectVerdict, SegmentVerdict, Verdict
from mixwell.method.estimation.results import Analysis


def describe_rule(rule: RuleRequest) -> str:
    parts = [f"{rule.better.capitalize()} {rule.metric_name!r} is better"]
    parts += map(_describe_guardrail, rule.guardrails)
    if rule.minimum_effect:
        parts.append(f"a gain below {rule.minimum_effect:g} is not worth shipping")
    segments = "" if rule.segment is None else f", and for each {rule.segment!r}"
    return f"{'; '.join(parts)}. Decide at {rule.clusters:,} clusters, at the level {rule.level:g}{segments}."


def _describe_guardrail(guardrail: GuardrailRequest) -> str:
    unit = "%" if guardrail.percent else ""
    bounds = (("at least", guardrail.at_least), ("at most", guardrail.at_most))
    limits = " and ".join(f"{words} {bound:g}{unit}" for words, bound in bounds if bound is not None)
    return f"the effect on {guardrail.metric_name!r} must be {limits}"


def to_decision(
    rule: RuleRequest,
    phase: PhaseName,
    estimator: Estimator,
    scopes: Sequence[SegmentVerdict],
    analysis: Analysis,
) -> Decision:
    common = {
        "phase": phase,
        "estimator": estimator,
        "clusters": analysis.clusters,
        "notices": analysis.notices,
        "decided_at": now(),
    }
    if analysis.checks.sample_ratio.passed is False:
        summary = (
            f"No claim: the {TITLES[phase]}'s arms did not get the units that its design gives them, so its "
            "estimates cannot be trusted. Find where units were lost."
        )
        return Decision(**common, outcome="no_claim", summary=summary)
    whole, summary = scopes[0].verdict, _summary(rule, scopes[0].verdict, analysis.mixed)
    if analysis.mixed:
        summary += " This is screening: arms shared clusters, so only a validation can confirm it."
    return Decision(
        **common,
        outcome=whole.outcome,
        winner=whole.winner,
        claim="screening" if analysis.mixed else "confirmed",
        summary=summary,
        arms=_arms(rule, whole),
        segments=[
            SegmentDecision(
                value=scope.value,
                clusters=scope.clusters,
                outcome=scope.verdict.outcome,
                winner=scope.verdict.winner,
                arms=_arms(rule, scope.verdict),
            )
            for scope in scopes
            if scope.value is not None
        ],
    )


def _summary(rule: RuleRequest, verdict: Verdict, screening: bool) -> str:
    guarded = " within the guardrails" if rule.guardrails else ""
    for judged in verdict.arms:
        if judged.arm == verdict.winner and judged.primary.interval is not None:
            low, high = judged.primary.interval
            change = f"{judged.primary.estimate:+.3g} (from {low:+.3g} to {high:+.3g})"
            lead = f"{judged.arm!r} leads" if screening else f"Ship {judged.arm!r}"
            return f"{lead}: it changes {rule.metric_name!r} by {change}{guarded}."
    if verdict.outcome == "keep_control":
        return (
            f"Keep control: every arm is shown to give no worthwhile gain in {rule.metric_name!r}{guarded}."
        )
    name = rule.metric_name
    return f"Not enough evidence: no arm is shown to improve {name!r}{guarded}, and some still might."


def _arms(rule: RuleRequest, verdict: Verdict) -> list[JudgedArm]:
    scales = [
        (rule.metric_name, False),
        *((guardrail.metric_name, guardrail.percent) for guardrail in rule.guardrails),
    ]
    return [
        JudgedArm(
            arm=judged.arm,
            status=judged.status,
            effects=[
                _effect(*scale, finding)
                for scale, finding in zip(scales, (judged.primary, *judged.guardrails), strict=True)
            ],
        )
        for judged in verdict.arms
    ]


def _effect(metric: str, percent: bool, finding: EffectVerdict) -> JudgedEffect:
    reason = "The data give no estimate with a standard error. The analysis in the decision's job says why."
    unavailable = reason if finding.estimate is None else None
    return JudgedEffect(metric=metric, percent=percent, unavailable=unavailable, **vars(finding))
