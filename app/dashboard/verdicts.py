"""A study's progress and its decisions, laid out for a page."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from app.dashboard import formats
from app.dashboard.forest import Forest, ForestMark
from app.dashboard.sheets import Link, Sheet, SheetColumn
from app.dashboard.templating import link
from app.dashboard.terms import Vocabulary
from app.studies.replies import Decision, JudgedArm, Phase, Study
from app.studies.schemas import RuleRequest
from mixwell.method.notice import Notice

_PHASES = {"pilot": "Pilot", "main": "Main run", "validation": "Validation", "adaptive": "Decision"}


@dataclass(frozen=True)
class Milestone:
    title: str
    state: Literal["done", "current", "ahead"]
    detail: str | Link


@dataclass(frozen=True)
class VerdictCard:
    decision: Decision
    rule: RuleRequest
    control: str

    @property
    def title(self) -> str:
        return _PHASES[self.decision.phase]

    @property
    def headline(self) -> str:
        return headline(self.decision)

    @property
    def notices(self) -> list[Notice]:
        """Without those about an estimator that did not decide."""
        return [n for n in self.decision.notices if n.estimator in (None, self.decision.estimator)]

    def forests(self, arms: Sequence[JudgedArm]) -> Iterator[Forest]:
        """The primary metric, then each guardrail with its bounds. The largest gain comes first in all."""
        sign = self.rule.goal.sign
        arms = sorted(
            arms, key=lambda arm: (arm.effects[0].estimate is None, -sign * (arm.effects[0].estimate or 0))
        )
        titles = [f"{self.rule.metric_name}: {self.rule.better} is better"]
        titles += [
            f"{guardrail.metric_name}: guardrail, {formats.bounds(guardrail)}"
            for guardrail in self.rule.guardrails
        ]
        lines = [(), *((guardrail.at_least, guardrail.at_most) for guardrail in self.rule.guardrails)]
        skipped = int(self.decision.phase == "adaptive")  # the race shows its primary metric
        for index, title in enumerate(titles[skipped:] if arms else (), skipped):
            effects = [(arm.arm, arm.effects[index]) for arm in arms]
            marks = [
                ForestMark(
                    arm,
                    "",
                    0,
                    effect.estimate,
                    effect.interval,
                    remark=effect.unavailable,
                    status=effect.status,
                )
                for arm, effect in effects
            ]
            drawn = tuple(bound for bound in lines[index] if bound is not None)
            yield Forest(title, marks, effects[0][1].percent, mark_label=None, bounds=drawn)

    @property
    def sheet(self) -> Sheet:
        names = ("segment", "arm", "arm_status", "metric", "percent", "estimate", "low", "high", "status")
        scopes = [(None, self.decision.arms), *((part.value, part.arms) for part in self.decision.segments)]
        rows = [
            (
                segment,
                arm.arm,
                arm.status,
                e.metric,
                e.percent,
                e.estimate,
                *(e.interval or (None, None)),
                e.status,
            )
            for segment, arms in scopes
            for arm in arms
            for e in arm.effects
        ]
        return Sheet(self.decision.phase, self.title, [SheetColumn(name, name) for name in names], rows)


def headline(decision: Decision) -> str:
    if decision.winner is None:
        return formats.words(decision.outcome)
    return f"{decision.winner} leads" if decision.claim == "screening" else f"Ship {decision.winner}"


def verdicts(study: Study) -> list[VerdictCard]:
    """The decision that stands, then the main run's if a validation has replaced it."""
    decisions = {decision.phase: decision for decision in (study.decision, study.screening) if decision}
    return [VerdictCard(decision, study.rule, study.arms[0]) for decision in decisions.values() if study.rule]


def rule_first(study: Study) -> Study:
    """Recommend the rule ahead of the tuning, which needs the rule's metric and size."""
    steps = [found.step for found in study.next]
    if study.rule is not None or steps[:1] != ["tune"] or "rule" not in steps:
        return study
    return study.model_copy(update={"next": sorted(study.next, key=lambda found: found.step != "rule")})


def milestones(study: Study, t: Vocabulary) -> list[Milestone]:
    if study.mode == "adaptive":
        return []
    pilot, main, validation = study.phases
    step = study.next[0].step if study.next else None
    tuning = study.tuning
    tuned = link("jobs", tuning.job_id, t.mixing(tuning.rho_t)) if tuning else None
    rule = None if study.rule is None else "Fixed" if study.rule_fixed else "Stated"
    served = f"Everyone gets {study.shipped or study.arms[0]}" if study.stage == "finished" else None
    return [
        _phase(t, pilot, step == "pilot" or (step, study.stage) == ("wait", "pilot"), study.stage != "draft"),
        _milestone("Rule", step == "rule", rule),
        _milestone("Tuning", step == "tune" or study.stage == "tuning", tuned),
        _phase(t, main, step == "main" or _undecided(study, main), study.screening is not None),
        _phase(
            t, validation, step == "validation" or _undecided(study, validation), validation.state == "closed"
        ),
        _milestone("Ship", step in ("ship", "stop"), served),
    ]


def history(study: Study) -> Sheet:
    columns = [SheetColumn("at", "When", "time"), SheetColumn("actor", "Who"), SheetColumn("detail", "What")]
    return Sheet.of("history", "The record", columns, study.history)


def phases(study: Study, t: Vocabulary) -> Sheet:
    columns = [
        SheetColumn("name", "Phase"),
        SheetColumn("state", "State", "state"),
        SheetColumn("traffic", "Traffic reserved", "percent"),
        SheetColumn("clusters", t.Clusters, "count"),
        SheetColumn("planned_clusters", "Planned", "count"),
        SheetColumn("data", "Data"),
        SheetColumn("design_id", "Design"),
    ]
    rows = [
        (
            _PHASES[p.name],
            p.state,
            p.traffic,
            p.clusters,
            p.planned_clusters,
            _data(p),
            p.design_id and link("designs", p.design_id),
        )
        for p in study.phases
    ]
    return Sheet("phases", "Phases", columns, rows)


def _undecided(study: Study, phase: Phase) -> bool:
    decided = study.decision is not None and study.decision.phase in (phase.name, "validation")
    return _data(phase) is not None and not decided


def _milestone(title: str, current: bool, result: str | Link | None) -> Milestone:
    return Milestone(title, "current" if current else "done" if result else "ahead", result or "")


def _phase(t: Vocabulary, phase: Phase, current: bool, over: bool) -> Milestone:
    title, data = _PHASES[phase.name], _data(phase)
    if data is None:
        return Milestone(
            title, "current" if current else "ahead", "Skipped" if phase.state == "skipped" else ""
        )
    short = phase.planned_clusters is not None and phase.clusters < phase.planned_clusters
    size = f"{phase.clusters:,}" + (f" of {phase.planned_clusters:,}" if short else "")
    return Milestone(
        title, "done" if over and not current else "current", Link(f"{size} {t.clusters}", data.href)
    )


def _data(phase: Phase) -> Link | None:
    if phase.experiment is not None:
        return link("experiments", phase.experiment)
    return None if phase.dataset_id is None else link("datasets", phase.dataset_id)
