"""A goal as requests state it. Suggestions, plans, studies and live guardrails share it."""

import math
from collections.abc import Callable
from typing import Self

from pydantic import Field, model_validator

from mixwell.api.schema import Number, Request
from mixwell.errors import Invalid, Option, Remedy
from mixwell.method.decision.rule import Direction, Goal, Guardrail
from mixwell.method.metric import Metric, MetricRef, as_metric

MAX_GUARDRAILS = 10


class GuardrailRequest(Request):
    """Bounds on a metric's effect against control."""

    metric: MetricRef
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

    @property
    def metric_name(self) -> str:
        return as_metric(self.metric).name

    def resolve(self) -> Guardrail:
        at_least = -math.inf if self.at_least is None else self.at_least
        return Guardrail(
            self.metric_name, at_least, math.inf if self.at_most is None else self.at_most, self.percent
        )


class GoalRequest(Request):
    metric: MetricRef = Field(description="The primary metric.")
    direction: Direction | None = Field(
        default=None, description="Which way is better. By default the metric's."
    )
    guardrails: list[GuardrailRequest] = Field(default_factory=list, max_length=MAX_GUARDRAILS)

    @model_validator(mode="after")
    def _each_metric_once(self) -> Self:
        names = [as_metric(metric).name for metric in self.metrics]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"{repeated[0]!r} is named twice; make it the primary metric or one guardrail")
        return self

    @property
    def metric_name(self) -> str:
        return as_metric(self.metric).name

    @property
    def metrics(self) -> list[str | Metric]:
        """The primary metric, then the guardrails'."""
        return [self.metric, *(guardrail.metric for guardrail in self.guardrails)]

    @property
    def better(self) -> Direction:
        """The direction, from the goal or from its metric's definition."""
        defined = as_metric(self.metric).direction
        if self.direction and defined and self.direction != defined:
            raise Invalid(
                f"The direction is {self.direction}, but that of {self.metric_name!r} is {defined}.",
                "direction",
                Remedy("Leave out {}, or change the definition.", Option("direction")),
            )
        if direction := self.direction or defined:
            return direction
        remedy = Remedy("Set {} or {}.", Option("direction", "lower"), Option("direction", "higher"))
        raise Invalid(f"Nothing says which way {self.metric_name!r} is better.", "direction", remedy)

    @property
    def goal(self) -> Goal:
        return Goal(
            self.metric_name, self.better, tuple(guardrail.resolve() for guardrail in self.guardrails)
        )

    def defined(self, look_up: Callable[[list[str | Metric]], list[Metric]]) -> Self:
        """A copy with its direction set, and with saved metrics' definitions in place of their names."""
        pairs = zip(self.metrics, look_up(self.metrics), strict=True)
        primary, *others = (asked if found == as_metric(asked) else found for asked, found in pairs)
        guardrails = [
            g.model_copy(update={"metric": m}) for g, m in zip(self.guardrails, others, strict=True)
        ]
        copy = self.model_copy(update={"metric": primary, "guardrails": guardrails})
        return copy.model_copy(update={"direction": copy.better})
