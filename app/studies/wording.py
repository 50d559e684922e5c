"""Rules and decisions, as people read them."""

from collections.abc import Sequence

from app.base.db.columns import now
from app.studies.replies import Decision, JudgedArm, JudgedEffect, SegmentDecision
from app.studies.schemas import Estimator, PhaseName, StudyRule
from app.studies.store import TITLES
from mixwell.api.goals import GuardrailRequest
from mixwell.method.decision.rule import EffectVerdict, SegmentVerdict, Verdict
from mixwell.method.estimation.results import Analysis

# What a failed check says of an arm.
CHECKS: dict[str | None, str] = {
    "cluster_size": (
        "changes the number of units in a cluster, so a gain per unit may only reflect who stayed. A rule "
        "with a per-cluster metric or guardrail sees that; one with accept_size_change ignores it."
    ),
    "missing_outcomes": (
        "lacks outcomes at another rate than control, so those that it has are no fair sample. If no "
        'outcome means 0, define the metric with "missing": "zero".'
    ),
}


def describe_rule(rule: StudyRule) -> str:
    parts = [f"{rule.better.capitalize()} {rule.metric!r} is better"]
    parts += map(_describe_guardrail, rule.guardrails)
    if rule.minimum_effect:
        parts.append(f"a gain below {rule.minimum_effect:g} is not worth shipping")
    if rule.effect is not None:
        parts.append(f"a gain of {rule.effect:g}{'%' if rule.percent else ''} is worth finding")
    if rule.accept_size_change:
        parts.append("an arm may change the size of clusters")
    if rule.settle_seconds:
        parts.append(f"a cluster counts {rule.settle_seconds:,g} seconds after it began")
    when = f"at {rule.clusters:,} clusters"
    if rule.effect is not None:
        when = f"once an arm is proven{f', or else {when}' if rule.clusters else ''}"
    segments = "" if rule.segment is None else f", and for each {rule.segment!r}"
    return f"{'; '.join(parts)}. Decide {when}, at the level {rule.level:g}{segments}."


def describe_change(judged: JudgedArm) -> str:
    """The arm's effect on the primary metric, which must have an interval."""
    effect, percent = judged.effects[0], judged.percent
    assert effect.interval is not None
    low, high = effect.interval
    relative = f", which is {percent.estimate:+.1f}%" if percent and percent.estimate is not None else ""
    return f"{effect.metric!r} by {effect.estimate:+.3g} (from {low:+.3g} to {high:+.3g}){relative}"


def _describe_guardrail(guardrail: GuardrailRequest) -> str:
    unit = "%" if guardrail.percent else ""
    bounds = (("at least", guardrail.at_least), ("at most", guardrail.at_most))
    limits = " and ".join(f"{words} {bound:g}{unit}" for words, bound in bounds if bound is not None)
    return f"the effect on {guardrail.metric_name!r} must be {limits}"


def to_decision(
    rule: StudyRule,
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
    claim = None if whole.outcome == "no_claim" else "screening" if analysis.mixed else "confirmed"
    if claim == "screening":
        summary += " This is screening: arms shared clusters, so only a validation can confirm it."
    return Decision(
        **common,
        outcome=whole.outcome,
        winner=whole.winner,
        claim=claim,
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


def _summary(rule: StudyRule, verdict: Verdict, screening: bool) -> str:
    guarded = " within the guardrails" if rule.guardrails else ""
    for judged, shown in zip(verdict.arms, _arms(rule, verdict), strict=True):
        if judged.arm == verdict.winner:
            lead = f"{judged.arm!r} leads" if screening else f"Ship {judged.arm!r}"
            return f"{lead}: it changes {describe_change(shown)}{f',{guarded}' if guarded else ''}."
        if verdict.outcome == "no_claim" and judged.withheld:
            return f"No claim: {judged.arm!r} seems to gain, but it {CHECKS[judged.withheld]}"
    if verdict.outcome == "keep_control":
        return f"Keep control: every arm is shown to give no worthwhile gain in {rule.metric!r}{guarded}."
    name = rule.metric
    return f"Not enough evidence: no arm is shown to improve {name!r}{guarded}, and some still might."


def _arms(rule: StudyRule, verdict: Verdict) -> list[JudgedArm]:
    scales = [
        (rule.metric, False),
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
            percent=judged.percent and _effect(rule.metric, True, judged.percent),
        )
        for judged in verdict.arms
    ]


def _effect(metric: str, percent: bool, finding: EffectVerdict) -> JudgedEffect:
    reason = "The data give no estimate with a standard error. The analysis in the decision's job says why."
    unavailable = reason if finding.estimate is None else None
    return JudgedEffect(metric=metric, percent=percent, unavailable=unavailable, **vars(finding))
