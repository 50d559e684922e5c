"""The top of a study's page, from its decision, its race or the phase that is running."""

from dataclasses import replace

from app.dashboard import formats, standing, verdicts
from app.dashboard.race import primary_effect
from app.dashboard.scorecard import Scorecard
from app.dashboard.standing import Fact, Standing
from app.dashboard.terms import Vocabulary
from app.studies.replies import Decision, JudgedArm, Study


def of_study(study: Study, live: Scorecard | None, t: Vocabulary) -> Standing:
    """`live` has the results so far of a staged study's open phase."""
    if live is not None:
        found = standing.of_analysis(live)
        found = replace(found, headline=f"So far, {found.headline}")
    elif study.decision is not None:
        found = _decided(study, study.decision)
    else:
        found = _racing(study)
    over = "Nothing is left to decide. Once your services no longer call its key, archive the study."
    return replace(
        found, facts=found.facts + _cost(study, t), next=over if study.stage == "finished" else None
    )


def _decided(study: Study, decision: Decision) -> Standing:
    headline, sign = verdicts.headline(decision), study.rule.goal.sign if study.rule else 1
    known = [arm for arm in decision.arms if arm.effects[0].estimate is not None]
    best = max(
        known, key=lambda a: (a.arm == decision.winner, sign * (a.effects[0].estimate or 0)), default=None
    )
    if best is None or decision.claim is None:
        return Standing(headline, [])
    proven = "Proven" if decision.claim == "confirmed" else "Likely"
    sure = Fact("How sure", proven if decision.winner else "No gain proven", _interval(study, best))
    return Standing(headline, [_change(study, best), sure], state=decision.claim if decision.winner else None)


def _racing(study: Study) -> Standing:
    progress = study.progress
    leader = next((arm for arm in progress.arms if arm.arm == progress.leader), None) if progress else None
    if leader is None or study.rule is None:
        return Standing("No arm leads yet" if study.stage != "draft" else "Not started", [])
    headline = f"{leader.arm} leads on {study.rule.metric}"
    if leader.effects[0].estimate is None:  # only mixed clusters speak for it so far
        change = formats.change(leader.mixed_estimate, leader.mixed_percent)
        first = Fact(f"Change in {study.rule.metric}", change, "from screening, which can mislead")
    else:
        first = _change(study, leader)
        if study.rule.goal.sign * leader.effects[0].estimate <= 0:
            headline = f"No arm is ahead of {study.arms[0]} yet; {leader.arm} is the likeliest"
    share = min(leader.proof, 1)
    proof = Fact("How sure", f"{int(100 * share)}% to proof", _interval(study, leader), share)
    return Standing(headline, [first, proof])


def _change(study: Study, arm: JudgedArm) -> Fact:
    effect, baseline = primary_effect(arm), study.progress.baseline if study.progress else None
    change = formats.change(effect.estimate, effect.estimate if effect.percent else None)
    return standing.change_fact(arm.arm, change, effect.metric, study.arms[0], baseline)


def _interval(study: Study, arm: JudgedArm) -> str:
    effect = primary_effect(arm)
    ends = formats.ends(effect.interval, effect.interval if effect.percent else None)
    if ends is None or study.rule is None:
        return "There is no interval yet"
    return f"{ends}, at {formats.percent(1 - study.rule.level)} confidence over all arms"


def _cost(study: Study, t: Vocabulary) -> list[Fact]:
    cost = study.cost
    if study.stage == "draft":
        return []
    used = Fact(f"{t.Clusters} used", formats.count(cost.clusters))
    if cost.plain_test:
        share = cost.clusters / cost.plain_test
        note = f"{formats.percent(round(share, 2))} of the {cost.plain_test:,} that a plain test takes"
        used = replace(used, note=note, share=min(share, 1))
    if cost.expected_at is None:
        return [used]
    label = "Decision expected" if study.mode == "adaptive" else "Phase ends"
    return [used, standing.due_fact(label, cost.expected_at)]
