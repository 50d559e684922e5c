"""Which of a mirror's clusters count. Most parts count whole or not at all, and need not be read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sqlalchemy import Connection, select

from app.analysis.datasets.logs.intake import newly_overridden, noted_clusters
from app.analysis.datasets.logs.mirror import ClusterSums, LogMirror, read_part, stored_mirror
from app.analysis.datasets.logs.rows import ClusterIds, hashes, read_exposed
from app.serving.events.tables import exposures

_SCALARS = (
    "cluster_id",
    "hash",
    "first_at",
    "started_at",
    "last_at",
    "size",
    "cells",
    "mismatches",
    "two_rounds",
)
_NEVER = 2**62
# What a count reads from the database, at most, while a request waits.
_NOTED_CLUSTERS, _UNMIRRORED_UNITS = 20_000, 200_000


@dataclass(frozen=True)
class Choice:
    """Whole clusters of one experiment: cutting one at a time would give it the wrong arm shares.

    Times are microseconds. The first exposure is from `since` up to, but not at, `until`.
    """

    experiment_id: int
    time: int  # at which they are chosen
    unsettled: bool  # nobody has said how long a cluster takes to finish
    since: int = -_NEVER
    until: int = _NEVER
    started_by: int = _NEVER
    first: int | None = None  # only the earliest so many of those
    last: tuple[int, str] = (_NEVER, "")  # the time and id at which `first` ends

    def keeps(self, clusters: pa.Table) -> Any:
        at, (last_at, last_id) = clusters["first_at"].to_numpy(), self.last
        early = (at < last_at) | ((at == last_at) & pc.less_equal(clusters["cluster_id"], last_id).to_numpy())
        return (
            early
            & (at >= self.since)
            & (at < self.until)
            & (clusters["started_at"].to_numpy() <= self.started_by)
        )

    def keeps_all(self, sums: ClusterSums) -> bool:
        low, high = sums.first_at
        return (
            low >= self.since
            and high < min(self.until, self.last[0])
            and sums.started_at[1] <= self.started_by
        )

    def keeps_none(self, sums: ClusterSums) -> bool:
        low, high = sums.first_at
        return (
            high < self.since
            or low >= self.until
            or low > self.last[0]
            or sums.started_at[0] > self.started_by
        )


@dataclass(frozen=True)
class ChosenPart:
    """The clusters of a part that count. It is a file, or is held in memory."""

    source: Path | pa.Table
    sums: ClusterSums
    weight: int = 0  # of the whole part
    choice: Choice | None = None  # None where all count

    @property
    def name(self) -> str:
        return self.source.name if isinstance(self.source, Path) else ""

    def read(self, columns: Sequence[str] = ()) -> pa.Table:
        held = self.source
        clusters = read_part(held, [*_SCALARS, *columns]) if isinstance(held, Path) else held
        return clusters if self.choice is None else clusters.filter(self.choice.keeps(clusters))


def choose(mirror: LogMirror, choice: Choice) -> list[ChosenPart]:
    return _choose(_whole_parts(mirror, choice.experiment_id), choice)


def _whole_parts(mirror: LogMirror, experiment_id: int) -> list[ChosenPart]:
    return [ChosenPart(mirror.folder / p.name, p.sums, p.weight) for p in mirror.parts_of(experiment_id)]


def _choose(parts: Sequence[ChosenPart], choice: Choice) -> list[ChosenPart]:
    chosen = list(_narrow(parts, choice))
    if choice.first is None or sum(part.sums.clusters for part in chosen) <= choice.first:
        return chosen
    return list(_narrow(chosen, replace(choice, last=_nth(chosen, choice.first))))


def _narrow(parts: Sequence[ChosenPart], choice: Choice) -> Iterator[ChosenPart]:
    for part in parts:
        if choice.keeps_all(part.sums):
            yield part
        elif not choice.keeps_none(part.sums) and len(kept := replace(part, choice=choice).read()):
            yield replace(part, choice=choice, sums=ClusterSums.of(kept))


def _nth(parts: Sequence[ChosenPart], n: int) -> tuple[int, str]:
    """The first exposure and id of the nth cluster in that order. Only the parts around it are read."""

    def reached(end: int) -> int:
        times, clusters = np.array(sorted((p.sums.first_at[end], p.sums.clusters) for p in parts)).T
        return int(times[np.cumsum(clusters).searchsorted(n)])

    low, high = reached(0), reached(1)
    before = sum(part.sums.clusters for part in parts if part.sums.first_at[1] < low)
    around = (p for p in parts if p.sums.first_at[1] >= low and p.sums.first_at[0] <= high)
    rows = pa.concat_tables(part.read().select(["first_at", "cluster_id"]) for part in around)
    (row,) = (
        rows.sort_by([(name, "ascending") for name in rows.column_names]).slice(n - before - 1, 1).to_pylist()
    )
    return row["first_at"], row["cluster_id"]


def next_start(mirror: LogMirror, choice: Choice) -> int | None:
    """The earliest start that is too late for `started_by`."""
    starts = []
    for part in _whole_parts(mirror, choice.experiment_id):
        low, high = part.sums.started_at
        if low <= choice.started_by < high:
            times = part.read()["started_at"].to_numpy()
            starts.append(int(times[times > choice.started_by].min()))
        elif low > choice.started_by:
            starts.append(low)
    return min(starts, default=None)


def count(conn: Connection, series_id: int, choice: Choice) -> tuple[int, int, int]:
    """Clusters, cells and units: the mirror's, with the clusters that have changed since read afresh.

    That reading is bounded, so the count falls short while a large backlog is being taken in.
    """
    _, mirror = stored_mirror(conn, series_id)
    parts: list[ChosenPart] = []
    if mirror is None:
        ids = select(exposures.c.cluster_id).where(exposures.c.series_id == series_id)
        stop = conn.scalar(ids.order_by(exposures.c.cluster_id).offset(_UNMIRRORED_UNITS).limit(1))
        which = ClusterIds(series_id, stop=stop)
    else:
        changed = noted_clusters(conn, series_id, _NOTED_CLUSTERS)[1]
        changed.update(newly_overridden(conn, series_id, mirror))
        which, holding = ClusterIds(series_id, sorted(changed)), mirror.holding(hashes(changed))
        for part in _whole_parts(mirror, choice.experiment_id):
            if (gone := holding.get(part.name)) is None:
                parts.append(part)
            else:
                clusters = part.read()
                parts += _held(clusters.filter(~np.isin(clusters["hash"], gone)))
    if which.listed != []:
        fresh = read_exposed(conn, which)
        parts += _held(fresh.filter(pc.equal(fresh["experiment_id"], choice.experiment_id)))
    sums = [part.sums for part in _choose(parts, choice)]
    return sum(s.clusters for s in sums), sum(s.cells for s in sums), sum(s.units for s in sums)


def _held(clusters: pa.Table) -> list[ChosenPart]:
    return [ChosenPart(clusters, ClusterSums.of(clusters))] if len(clusters) else []
