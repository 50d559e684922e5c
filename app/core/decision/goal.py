"""What a search or a decision is after: one metric to improve, and others to keep within bounds."""

import math
from dataclasses import dataclass
from typing import Literal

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
