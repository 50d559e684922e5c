"""The top of a page: which arm leads, by how much, how sure that is, what it cost, and what to do next."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from app.base.db.columns import now
from app.dashboard import formats
from app.dashboard.scorecard import MetricScores, Score, Scorecard
from app.dashboard.terms import Vocabulary
from app.experiments.schemas import ExperimentReply

_FURTHEST = timedelta(days=3650)
_SURENESS = {
    "better": "Clear",
    "worse": "Clear",
    "higher": "Clear",
    "lower": "Clear",
    "looks_better": "Likely",
    "looks_worse": "Likely",
    "unclear": "Not clear",
    "too_early": "Too early",
}


@dataclass(frozen=True)
class Fact:
    label: str
    value: str
    note: str | None = None
    share: float | None = None  # drawn as a bar


@dataclass(frozen=True)
class Standing:
    headline: str
    facts: list[Fact]
    next: str | None = None
    state: str | None = None


@dataclass(frozen=True)
class Pace:
    """Clusters so far, toward a planned number."""

    clusters: int
    planned: int | None
    since: datetime | None  # None unless clusters are still coming
    settle_seconds: float | None = None

    @property
    def reached(self) -> bool:
        return self.planned is not None and self.clusters >= self.planned

    @property
    def expected(self) -> datetime | None:
        """When the planned number will have settled, at the pace so far."""
        if self.since is None or self.planned is None or self.reached or not self.clusters:
            return None
        seconds = (now() - self.since).total_seconds() * (self.planned / self.clusters - 1)
        seconds += self.settle_seconds or 0
        return now() + timedelta(seconds=seconds) if seconds < _FURTHEST.total_seconds() else None

    def facts(self, t: Vocabulary) -> list[Fact]:
        used = f"{t.Clusters} used"
        if self.planned is None:
            return [Fact(used, formats.count(self.clusters))]
        share = self.clusters / self.planned
        note = f"{formats.percent(round(share, 2))} of the {self.planned:,} planned"
        facts = [Fact(used, formats.count(self.clusters), note, min(share, 1))]
        if expected := self.expected:
            facts.append(due_fact("Planned size due", expected))
        return facts


def of_analysis(card: Scorecard) -> Standing:
    """What the figures say, with no word on cost or on what to do."""
    metric, control = card.primary or card.metrics[0], card.analysis.arms[0]
    leader = card.leader(metric)
    if leader is None:
        return Standing(f"No arm can be credited with a gain in {metric.name}", [], state="no_claim")
    if not metric.sign:
        headline = f"{leader.arm} changes {metric.name} the most"
    elif metric.gain(leader.effect) > 0:
        headline = f"{leader.arm} leads on {metric.name}"
    else:
        headline = f"{control} leads on {metric.name}, ahead of {leader.arm}"
    ends = f"{leader.ends}, the {card.interval_name}" if leader.ends else "There is no interval yet"
    facts = [
        change_fact(leader.arm, leader.change, metric.name, control, metric.baseline),
        Fact("How sure", _SURENESS[leader.verdict], ends),
    ]
    return Standing(headline, facts)


def change_fact(arm: str, change: str, metric: str, control: str, baseline: float | None) -> Fact:
    against = control if baseline is None else f"{formats.number(baseline)} in {control}"
    return Fact(f"Change in {metric}", change, f"{arm}, against {against}")


def due_fact(label: str, when: datetime) -> Fact:
    wait = formats.duration(max((when - now()).total_seconds(), 1))
    return Fact(label, f"In {wait}", f"{formats.time(when)}, at the pace so far")


def of_experiment(experiment: ExperimentReply, card: Scorecard | None, pace: Pace, t: Vocabulary) -> Standing:
    found = of_analysis(card) if card else Standing("No results yet", [])
    return replace(found, facts=found.facts + pace.facts(t), next=_next(experiment, card, pace, t))


def _next(experiment: ExperimentReply, card: Scorecard | None, pace: Pace, t: Vocabulary) -> str:
    if experiment.phase is not None and experiment.status != "paused":
        return "Its study decides, by the rule that was fixed. The study's page has the next step."
    if experiment.status == "draft":
        return "Choose its metrics and guardrails under Setup, then start it."
    if experiment.status == "paused":
        return f"It was paused by {experiment.paused_by or 'a person'}. Resume it, or stop it."
    if experiment.status == "stopped":
        return "Nothing, since it has stopped. You can archive it under Setup."
    if card is None:
        return f"Assign {t.units} and send their outcomes or events, as shown below."
    return _advice(card, pace, t)


def _advice(card: Scorecard, pace: Pace, t: Vocabulary) -> str:
    if card.analysis.checks.sample_ratio.passed is False:
        return "Find out why the arms' counts are off. Until then, no figure here can be trusted."
    metric = card.primary
    if metric is None or not metric.sign:
        return "Under Setup, choose the primary metric, and say which way is better."
    if broken := next((found for found in card.guardrails if found.status == "broken"), None):
        return f"{broken.arm} breaks the guardrail on {broken.metric}. Pause or stop the experiment."
    leader = card.leader(metric)
    if leader is None:
        return "Read why each arm has no claim, in the scorecard, and mend that first."
    if leader.clear:
        return _on_a_clear_result(card, metric, leader, t)
    if pace.reached:
        return "The planned size shows no clear gain. Stop it, or run on: the intervals stay valid."
    return "Keep it running." + ("" if pace.planned else " To see how long, give a planned size under Setup.")


def _on_a_clear_result(card: Scorecard, metric: MetricScores, leader: Score, t: Vocabulary) -> str:
    if metric.gain(leader.effect) <= 0:
        others = any(score.verdict in ("unclear", "too_early") for score in metric.scores)
        return "Keep it running." if others else f"Stop it, and keep {card.analysis.arms[0]}."
    if open_ := next((g for g in card.guardrails if g.arm == leader.arm and g.status != "holds"), None):
        return f"Keep it running, until the guardrail on {open_.metric} is shown to hold."
    harmed = (m.name for m in card.metrics for s in m.scores if s.arm == leader.arm and "worse" in s.verdict)
    if name := next(harmed, None):
        return f"Weigh the gain of {leader.arm} against its loss in {name}, before you ship it."
    if card.analysis.mixed:
        return f"Confirm {leader.arm} in a test per {t.cluster}, since arms that mix can mislead."
    return f"Stop the experiment, and ship {leader.arm}."
