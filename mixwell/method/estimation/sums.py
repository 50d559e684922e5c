"""Summaries that merge by addition, so that parts of a dataset can be read apart."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import Any, Self, TypeVar

import numpy as np

from mixwell.method.arrays import Ints
from mixwell.method.estimation.cells import Cells, CellTable, Measure, Part
from mixwell.method.estimation.memory import MemoryPart
from mixwell.method.runner import Runner

T = TypeVar("T")
WAVE_ENTRIES = 2**24


@dataclass(frozen=True)
class Sums:
    """Sums over clusters. A field is a number, an array, other sums, a dict of those, or None."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(_add(getattr(self, f.name), getattr(other, f.name)) for f in fields(self)))


S = TypeVar("S", bound=Sums)


def merge(summaries: Iterable[S]) -> S:
    """The sum of one or more summaries."""
    return reduce(operator.add, summaries)


def _add(left: Any, right: Any) -> Any:
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, dict):
        return {key: _add(left.get(key), right.get(key)) for key in left | right}
    return left + right


def gather(runner: Runner, chunk: Callable[[T], S], items: Sequence[T], entries: int) -> S:
    """The sum of `chunk` over the items, with progress from 0 to 1.

    A summary holds about `entries` numbers. Large ones are merged in waves, so that few are held at once.
    """
    wave = max(2, WAVE_ENTRIES // max(entries, 1))
    return merge(
        summary
        for start in range(0, len(items), wave)
        for summary in runner.map(
            chunk, items[start : start + wave], until=min(1, (start + wave) / len(items))
        )
    )


def parts_of(table: CellTable) -> tuple[Part, ...]:
    """The table's parts; an empty one stands in when it has none."""
    none = np.zeros(0, dtype=np.int64)
    metrics = dict.fromkeys(table.metrics, Measure(0.0, none, np.zeros(0), np.zeros(0)))
    return table.parts or (MemoryPart(Cells(none, none, none, metrics), dict.fromkeys(table.segments, none)),)


@dataclass(frozen=True)
class _Reordered:
    part: Part
    places: Ints

    def load(self, metrics: Sequence[str], segment: str | None = None) -> Cells:
        cells = self.part.load(metrics, segment)
        return replace(cells, arm=self.places[cells.arm])


def reorder(table: CellTable, arms: tuple[str, ...]) -> CellTable:
    """The same table, with its arms in another order."""
    if arms == table.arms:
        return table
    places = np.array([arms.index(arm) for arm in table.arms])
    return replace(table, arms=arms, parts=tuple(_Reordered(part, places) for part in table.parts))
