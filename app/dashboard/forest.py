"""Forest plots. Each is a table with an interval drawn in every row, so it needs no script, and prints."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from statistics import median

from app.dashboard import formats

_MARGIN = 7  # percent of the width on each side, so that the ticks' labels fit
_FAR = 4  # an interval that reaches this many times further than most is cut off, or it would flatten them
_STEPS = 5


@dataclass(frozen=True)
class ForestMark:
    group: str  # the arm
    label: str  # what sets it apart from the arm's other marks
    style: int  # its colour and shape
    estimate: float | None
    interval: tuple[float, float] | None
    p_value: float | None = None
    remark: str | None = None  # why a figure is missing, or is not what it seems
    notes: tuple[int, ...] = ()  # the numbers of the notices that qualify it
    status: str | None = None

    @property
    def values(self) -> tuple[float, ...]:
        return self.interval or (() if self.estimate is None else (self.estimate,))

    @property
    def clear(self) -> bool:
        """Whether its interval leaves out zero."""
        return self.interval is not None and not self.interval[0] <= 0 <= self.interval[1]


@dataclass(frozen=True)
class Forest:
    title: str
    marks: Sequence[ForestMark]
    percent: bool = False
    level: float | None = None
    group_label: str = "Arm"
    mark_label: str | None = "Estimator"
    bounds: tuple[float, ...] = ()  # drawn as dashed lines

    @property
    def groups(self) -> list[tuple[str, list[ForestMark]]]:
        return [(name, list(marks)) for name, marks in groupby(self.marks, lambda mark: mark.group)]

    @property
    def has_p(self) -> bool:
        return any(mark.p_value is not None for mark in self.marks)

    @property
    def has_status(self) -> bool:
        return any(mark.status is not None for mark in self.marks)

    @cached_property
    def span(self) -> tuple[float, float]:
        reaches = [max(map(abs, mark.values)) for mark in self.marks if mark.values]
        reaches = sorted(reach for reach in reaches if reach)
        # No estimate is cut off for being large, only for being uncertain.
        clear = [abs(value) for mark in self.marks if mark.clear for value in mark.values]
        limit = max([_FAR * reaches[len(reaches) * 3 // 4 - (len(reaches) > 1)], *clear]) if reaches else 1
        values = [max(-limit, min(limit, value)) for mark in self.marks for value in mark.values]
        low, high = min([0, *values, *self.bounds]), max([0, *values, *self.bounds])
        return (low, high) if high - low > 1e-300 else (-1, 1)

    @cached_property
    def ticks(self) -> list[tuple[float, str]]:
        low, high = self.span
        step = _round_up((high - low) / _STEPS)
        values = (index * step for index in range(math.ceil(low / step), math.floor(high / step) + 1))
        return [(value, formats.short(value) + self._unit) for value in values]

    def x(self, value: float) -> str:
        low, high = self.span
        share = (value - low) / (high - low)
        return f"{max(1, min(99, _MARGIN + (100 - 2 * _MARGIN) * share)):.2f}%"

    def holds(self, value: float) -> bool:
        return self.x(value) not in ("1.00%", "99.00%")

    def show(self, value: float) -> str:
        return formats.fixed(value, self._decimals, signed=True) + self._unit

    @property
    def _unit(self) -> str:
        return "%" if self.percent else ""

    @cached_property
    def _decimals(self) -> int:
        """The same in every row, and enough for two digits of a typical margin of error."""
        widths = [(mark.interval[1] - mark.interval[0]) / 2 for mark in self.marks if mark.interval]
        typical = median([width for width in widths if width] or [max(map(abs, self.span)) / 10])
        return formats.decimals_for(typical, 2)


def by_group(marks: Iterable[ForestMark], order: Sequence[str]) -> list[ForestMark]:
    place = {name: index for index, name in enumerate(order)}
    return sorted(marks, key=lambda mark: place[mark.group])


def _round_up(step: float) -> float:
    power = 10.0 ** math.floor(math.log10(step))
    return next(factor * power for factor in (1, 2, 2.5, 5, 10, 20) if factor * power >= step)
