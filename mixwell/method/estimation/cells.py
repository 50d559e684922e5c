"""Cells: one row per (cluster, arm), which is all that any estimator needs from a dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from mixwell.method.arrays import Floats, Ints


@dataclass(frozen=True)
class Measure:
    """One metric over C cells. Outcomes are centred, so that a large offset costs no precision."""

    centre: float  # the same in every part of a table
    n: Ints  # (C,) units with an outcome
    total: Floats  # (C,) sum of outcome - centre; 0 where n is 0
    m2: Floats  # (C,) sum of squared deviations from the cell's own mean


@dataclass(frozen=True)
class Cells:
    """The C non-empty cells of J whole clusters, sorted by cluster."""

    cluster: Ints  # (C,) from 0 to J - 1, local to this part
    arm: Ints  # (C,) index into the table's arms
    assigned: Ints  # (C,) units assigned, with or without an outcome
    metrics: Mapping[str, Measure]
    row: Ints | None = None  # (J,) the library row that each cluster drew, where it was logged
    segment: Ints | None = None  # (J,) index into the segment's values, or -1 for none


class Part(Protocol):
    """Some whole clusters, few enough to hold in memory. It is picklable and cheap to send."""

    def load(self, metrics: Sequence[str], segment: str | None = None) -> Cells: ...


@dataclass(frozen=True)
class CellTable:
    """A dataset, as parts that share no cluster."""

    arms: tuple[str, ...]  # control first; an arm may have no cells
    metrics: tuple[str, ...]
    segments: Mapping[str, tuple[str, ...]]  # each segment's values
    clusters: int
    units: int
    parts: tuple[Part, ...]
