"""An adaptive study's steps, as people read them."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

from app.base.db.columns import now
from app.studies.replies import AdaptiveProgress, ArmStanding, Decision, JudgedArm, JudgedEffect
from app.studies.store import StudyState
from app.studies.wording import CHECKS, describe_change
from mixwell.method.decision.adaptive.evidence import Evidence
from mixwell.method.decision.adaptive.policy import Intervals, Step
from mixwell.method.decision.rule import Check, Status
from mixwell.method.notice import Notice


def progress(
    state: StudyState, step: Step, evidence: Evidence, clusters: Sequence[int]
) -> AdaptiveProgress | None:
    """None until the first round has ended. `clusters` has each arm's, control first."""
    if step.standings is None:
        return None
    names, found, arms = state.record.request.arms[1:], evidence.metrics[state.rule.metric], []
    for index, name in enumerate(names):
        place, reason = _place(state, step, index)
        mixed = found.mixed[index + 1] - found.mixed[0]
        arms.append(
            ArmStanding(
                **dict(_judge(state, step, index, name)),
                state=place,
                reason=reason,
                clusters=clusters[index + 1],
                chance_best=step.standings.chance_best[index],
                proof=step.standings.proof[index],
                mixed_estimate=_known(mixed),
                mixed_percent=_known(100 * mixed / abs(found.mixed[0])) if found.mixed[0] else None,
            )
        )
    leader = step.standings.leader if step.ending is None else step.winner
    return AdaptiveProgress(
        updated_at=now(),
        settled_clusters=int(evidence.counts.total),
        baseline=_known(found.control_mean),
        leader=None if leader is None else names[leader],
        uses_screening=step.memory.use_mixed and math.isfinite(found.mixed_se),
        arms=arms,
    )


def _known(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _judge(state: StudyState, step: Step, index: int, name: str) -> JudgedArm:
    assert step.standings is not None
    goal, found = state.rule.goal, step.standings
    wanted = (0, math.inf) if goal.sign > 0 else (-math.inf, 0)
    effects = [_effect(goal.metric, False, found.primary, index, wanted)]
    for guardrail, intervals in zip(goal.guardrails, found.guardrails, strict=True):
        bounds = guardrail.at_least, guardrail.at_most
        effects.append(_effect(guardrail.metric, guardrail.percent, intervals, index, bounds))
    fault = step.memory.dropped.get(index) or found.doubts.get(index)
    for effect in effects:
        if fault == f"guardrail:{effect.metric}":
            effect.status = "failed"
    if effects[0].status == "passed" and fault in CHECKS:
        effects[0].status, effects[0].withheld = "unclear", cast(Check, fault)
    statuses = {effect.status for effect in effects}
    passed = found.proven[index] and fault is None
    status: Status = "passed" if passed else "failed" if "failed" in statuses else "unclear"
    percent = _effect(goal.metric, True, found.percent, index, wanted)
    percent.status = effects[0].status
    return JudgedArm(arm=name, status=status, effects=effects, percent=percent)


def _effect(
    metric: str, percent: bool, intervals: Intervals, index: int, wanted: tuple[float, float]
) -> JudgedEffect:
    low, high = intervals.low[index], intervals.high[index]
    known = math.isfinite(low) and math.isfinite(high)
    inside, outside = wanted[0] <= low and high <= wanted[1], high < wanted[0] or low > wanted[1]
    return JudgedEffect(
        metric=metric,
        percent=percent,
        estimate=intervals.estimate[index] if known else None,
        interval=(low, high) if known else None,
        status="passed" if inside else "failed" if outside else "unclear",
        unavailable=None if known else "The arm has had too few clusters to itself for an interval.",
    )


def _place(state: StudyState, step: Step, index: int) -> tuple[str, str]:
    """The arm's state, and why."""
    found = step.standings
    assert found is not None
    if index in step.memory.dropped:
        return "dropped", why_dropped(step.memory.dropped[index])
    if found.proven[index] and index not in found.doubts:
        racing = "" if step.ending else " Another arm may still be better."
        return "proven", f"It is shown to beat control.{racing}"
    if step.shares is None or not step.shares[index + 1]:
        broken = found.chance_within[index] < 0.5 and state.rule.guardrails
        if broken:
            return "out", "It is likely to break a guardrail."
        if found.proven[index]:
            return "out", _doubt(found.doubts[index])
        return "out", "It was not proven." if step.ending and index == found.leader else (
            "It is unlikely to be the best arm."
        )
    if found.proven[index]:
        return "in", _doubt(found.doubts[index])
    if found.proof[index] >= 1:
        return "in", "Its gain is proven, but not yet that it keeps the guardrails."
    return "in", "It leads." if index == found.leader else "It may still be the best arm."


def _doubt(check: str) -> str:
    what = {
        "sample_ratio": "its share of the clusters",
        "cluster_size": "its number of units in a cluster",
        "missing_outcomes": "its share of missing outcomes",
    }[check]
    return f"It seems to gain, but {what} is in doubt."


def why_dropped(fault: str) -> str:
    kind, _, metric = fault.partition(":")
    if kind == "sample_ratio":
        return "It did not get the clusters that its shares give it. Find where exposures were lost."
    return f"It is shown to break the guardrail on {metric!r}." if metric else f"It {CHECKS[kind]}"


def decision(state: StudyState, step: Step, settled: int, enrolled: int) -> Decision:
    assert state.record.adaptive is not None
    progress = state.record.adaptive.progress
    arms = [JudgedArm(**arm.model_dump()) for arm in progress.arms] if progress else []
    claims, winner = step.outcome != "no_claim", None if step.winner is None else arms[step.winner]
    cost = (
        f" It took {enrolled:,} clusters, where a plain test takes {step.plain_test:,}."
        if step.plain_test
        else ""
    )
    return Decision(
        phase="adaptive",
        outcome=step.outcome,
        summary=_summary(state, step, winner) + (cost if claims else ""),
        winner=winner and winner.arm,
        claim="confirmed" if claims else None,
        estimator="dm",
        clusters=settled,
        arms=arms if step.ending != "sample_ratio" else [],
        notices=list(_check_notices(state, step)),
        decided_at=now(),
    )


def _summary(state: StudyState, step: Step, winner: JudgedArm | None) -> str:
    rule = state.rule
    guarded = " within the guardrails" if rule.guardrails else ""
    if winner is not None:
        return f"Ship {winner.arm!r}: it changes {describe_change(winner)}{f',{guarded}' if guarded else ''}."
    gain = f"{rule.metric!r} by {rule.effect:g}{'%' if rule.percent else ''}{guarded}"
    if step.ending == "sample_ratio":
        return (
            "No claim: the arms did not get the clusters that their shares give them, so the estimates "
            "cannot be trusted. Find where exposures were lost."
        )
    checked = "".join(f" {notice.message}" for notice in list(_check_notices(state, step))[:1])
    if step.ending == "all_dropped":
        return (
            f"{'No claim' if step.outcome == 'no_claim' else 'Keep control'}: every arm was dropped.{checked}"
        )
    if step.ending == "no_gain":
        return f"Keep control: no {'remaining ' if checked else ''}arm is likely to improve {gain}.{checked}"
    shown = f"no arm was shown to improve {rule.metric!r}{guarded}"
    return f"Not enough evidence: by the study's limit, {shown}.{checked}"


def _check_notices(state: StudyState, step: Step) -> Iterator[Notice]:
    for index, fault in step.memory.dropped.items():
        if fault in CHECKS:
            arm = state.record.request.arms[index + 1]
            yield Notice(fault, f"{arm!r} {CHECKS[fault]}", arm=arm)
