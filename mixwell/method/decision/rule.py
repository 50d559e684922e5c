"""The decision rule: from each arm's effects to ship, keep control, or not enough evidence.

The level is two-sided and split evenly over the comparisons, so all their intervals hold together. An arm
must pass on the primary metric and on every guardrail, which needs no further split (Berger, 1982).
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from scipy.stats import t as student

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


Outcome = Literal["ship", "keep_control", "not_enough_evidence"]
Status = Literal["passed", "failed", "unclear"]


@dataclass(frozen=True)
class Estimate:
    value: float
    se: float
    df: float


@dataclass(frozen=True)
class Evidence:
    """One arm's effects against control; None where the data gave no estimate or no error."""

    primary: Estimate | None
    guardrails: tuple[Estimate | None, ...] = ()  # in the goal's order, each on the scale of its bounds


@dataclass(frozen=True)
class Rule:
    goal: Goal
    level: float = 0.05
    minimum_effect: float = 0.0  # a gain that is surely below this is not worth shipping


@dataclass(frozen=True)
class Finding:
    """Where one effect's interval lies against what the rule asks of it."""

    status: Status
    estimate: float | None = None
    interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class Judged:
    arm: str
    primary: Finding
    guardrails: tuple[Finding, ...]

    @property
    def status(self) -> Status:
        found = {finding.status for finding in (self.primary, *self.guardrails)}
        return "failed" if "failed" in found else "unclear" if "unclear" in found else "passed"


@dataclass(frozen=True)
class Verdict:
    """`passed` holds the arms that beat control within the guardrails, the largest gain first."""

    outcome: Outcome
    passed: tuple[str, ...]
    arms: tuple[Judged, ...]

    @property
    def winner(self) -> str | None:
        return self.passed[0] if self.passed else None


def decide(rule: Rule, evidence: Mapping[str, Evidence], decisions: int = 1) -> Verdict:
    """Judge each arm against control, as one of `decisions` that share the rule's level."""
    level = rule.level / (len(evidence) * decisions)
    arms = tuple(_judge(rule, arm, effects, level) for arm, effects in evidence.items())
    passed = [arm for arm in arms if arm.status == "passed"]
    passed.sort(key=lambda arm: -rule.goal.sign * (arm.primary.estimate or 0))
    if passed:
        return Verdict("ship", tuple(arm.arm for arm in passed), arms)
    ruled_out = all(arm.status == "failed" for arm in arms)
    return Verdict("keep_control" if ruled_out else "not_enough_evidence", (), arms)


def _judge(rule: Rule, arm: str, evidence: Evidence, level: float) -> Judged:
    guarded = zip(rule.goal.guardrails, evidence.guardrails, strict=True)
    guardrails = tuple(_keeps_to(guardrail, effect, level) for guardrail, effect in guarded)
    return Judged(arm, _improves(rule, evidence.primary, level), guardrails)


def _interval(effect: Estimate, level: float) -> tuple[float, float]:
    half = float(student.isf(level / 2, effect.df)) * effect.se
    return effect.value - half, effect.value + half


def _improves(rule: Rule, effect: Estimate | None, level: float) -> Finding:
    if effect is None:
        return Finding("unclear")
    interval = _interval(effect, level)
    least, most = sorted(rule.goal.sign * end for end in interval)
    status: Status = "failed" if most <= rule.minimum_effect else "passed" if least > 0 else "unclear"
    return Finding(status, effect.value, interval)


def _keeps_to(guardrail: Guardrail, effect: Estimate | None, level: float) -> Finding:
    if effect is None:
        return Finding("unclear")
    low, high = interval = _interval(effect, level)
    if guardrail.at_least <= low and high <= guardrail.at_most:
        return Finding("passed", effect.value, interval)
    outside = high < guardrail.at_least or low > guardrail.at_most
    return Finding("failed" if outside else "unclear", effect.value, interval)
