"""A goal as requests state it. Suggestions and a study's rule share it."""

import math
from typing import Self

from pydantic import Field, model_validator

from mixwell.api.schema import Id, Number, Request
from mixwell.method.decision.rule import Direction, Goal, Guardrail

MAX_GUARDRAILS = 10


class GuardrailRequest(Request):
    """Bounds on a metric's effect against control."""

    metric: Id
    at_least: Number | None = None
    at_most: Number | None = None
    percent: bool = Field(default=False, description="The bounds are percentages of control's mean.")

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.at_least is None and self.at_most is None:
            raise ValueError("give at_least, at_most or both")
        if self.at_least is not None and self.at_most is not None and self.at_least >= self.at_most:
            raise ValueError("at_least must be below at_most")
        return self

    def resolve(self) -> Guardrail:
        at_least = -math.inf if self.at_least is None else self.at_least
        return Guardrail(
            self.metric, at_least, math.inf if self.at_most is None else self.at_most, self.percent
        )


class GoalRequest(Request):
    metric: Id = Field(description="The primary metric.")
    direction: Direction = Field(description="Which way it is better.")
    guardrails: list[GuardrailRequest] = Field(default_factory=list, max_length=MAX_GUARDRAILS)

    @model_validator(mode="after")
    def _each_metric_once(self) -> Self:
        names = [self.metric, *(guardrail.metric for guardrail in self.guardrails)]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{repeated[0]!r} is named twice; make it the primary metric or one guardrail")
        return self

    @property
    def goal(self) -> Goal:
        return Goal(self.metric, self.direction, tuple(guardrail.resolve() for guardrail in self.guardrails))
