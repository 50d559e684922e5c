"""An adaptive study's arms and rounds, laid out for a page."""

import math
from dataclasses import dataclass
from functools import cached_property

from app.dashboard.forest import Forest, ForestMark
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.terms import Vocabulary
from app.studies.replies import AdaptiveProgress, ArmStanding, JudgedArm, JudgedEffect, Study

_PLACES = {"proven": 0, "in": 1, "out": 2, "dropped": 3}
_STYLES = {"proven": 0, "in": 0, "out": 4, "dropped": 1}
_SHADES = 6  # as in figures.css


@dataclass(frozen=True)
class Race:
    study: Study
    progress: AdaptiveProgress
    terms: Vocabulary

    @cached_property
    def arms(self) -> list[ArmStanding]:
        """The leader first, and those that are out last."""
        return sorted(
            self.progress.arms,
            key=lambda arm: (arm.arm != self.progress.leader, _PLACES[arm.state], -arm.chance_best),
        )

    @cached_property
    def forest(self) -> Forest:
        """In percent, unless control's mean is too near zero for that."""
        percent = all(primary_effect(arm).percent for arm in self.arms if arm.effects[0].interval)
        effects = [(arm.percent if percent else None) or arm.effects[0] for arm in self.arms]
        marks = [
            ForestMark(arm.arm, "", _STYLES[arm.state], effect.estimate, effect.interval)
            for arm, effect in zip(self.arms, effects, strict=True)
        ]
        return Forest("The arms", marks, percent)

    @property
    def mixed_pick(self) -> ArmStanding | None:
        """The arm that the screening round alone would pick, once whole clusters show that it is wrong."""
        rule, screened = self.study.rule, [a for a in self.progress.arms if a.mixed_estimate is not None]
        if rule is None or not screened:
            return None
        pick = max(screened, key=lambda arm: rule.goal.sign * (arm.mixed_estimate or 0))
        gain, interval = rule.goal.sign * (pick.mixed_estimate or 0), pick.effects[0].interval
        overstated = interval is not None and gain > max(0, *(rule.goal.sign * end for end in interval))
        return pick if overstated and pick.arm != self.progress.leader else None

    @property
    def sheet(self) -> Sheet:
        names = (
            "arm",
            "state",
            "reason",
            "estimate",
            "low",
            "high",
            "chance_best",
            "proof",
            "mixed_estimate",
        )
        rows = [
            (
                *(a.arm, a.state, a.reason, a.effects[0].estimate, *(a.effects[0].interval or (None, None))),
                *(a.chance_best, a.proof, a.mixed_estimate),
            )
            for a in self.arms
        ]
        return Sheet("race", "The arms", [SheetColumn(name, name) for name in names], rows)


def primary_effect(arm: JudgedArm) -> JudgedEffect:
    """In percent where that is known."""
    return arm.percent if arm.percent and arm.percent.estimate is not None else arm.effects[0]


def shades(study: Study) -> list[list[int]]:
    """For each arm and round, from 0 for no traffic to _SHADES for the largest share of all."""
    largest = max(share for found in study.rounds for share in found.shares)
    by_arm = zip(*(found.shares for found in study.rounds), strict=True)
    return [[math.ceil(_SHADES * share / largest) for share in shares] for shares in by_arm]


def rounds_sheet(study: Study, t: Vocabulary) -> Sheet:
    columns = [
        SheetColumn("round", "Round", "count"),
        SheetColumn("starts_at", "From", "time"),
        SheetColumn("clusters", t.Clusters, "count"),
        *(SheetColumn(arm, arm, "percent") for arm in study.arms),
    ]
    rows = [(found.number, found.starts_at, found.clusters, *found.shares) for found in study.rounds]
    return Sheet("rounds", "Each round's shares", columns, rows)
