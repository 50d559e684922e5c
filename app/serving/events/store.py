"""Writes to the log. Each is idempotent, so a caller that is unsure can always send again.

Each commit also notes which clusters it changed, so that results need read only those again.
"""

import secrets
import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import orjson
from sqlalchemy import Connection, bindparam, delete, func, select, update

from app.base.db.bulk import Row, bulk_insert
from app.base.db.columns import now, to_micros
from app.base.db.engine import upsert
from app.experiments.snapshots import Snapshot
from app.serving.events import tables
from app.serving.events.tables import exposures, log_changes, log_fields, log_versions, watched_events

Kind = Literal["metric", "segment", "covariate"]
OutcomeRow = tuple[str, str, str, float]  # cluster, unit, metric, value
EventRow = tuple[str, str, str, str | None, float | None, int]  # cluster, id, name, unit, value, microseconds

_WATCHERS_LOCK = 0x6D69785F77617463


class ExposedUnits(NamedTuple):
    """Some units of one cluster. Times are in microseconds."""

    snapshot: Snapshot
    cluster_id: str
    unit_ids: Sequence[str]
    drawn: tuple[int, list[int]]  # what the snapshot's `assign` gave
    exposed_at: int
    segments: Mapping[str, str] | None
    covariates: Mapping[str, float | str] | None
    round: int
    started_at: int | None


@dataclass
class ExposureBatch:
    """Exposures on their way to one commit."""

    entries: list[ExposedUnits] = field(default_factory=list)
    mismatches: list[Row] = field(default_factory=list)  # series, cluster, unit and the arm served
    units: int = 0

    def add(
        self,
        snapshot: Snapshot,
        cluster_id: str,
        unit_ids: Sequence[str],
        drawn: tuple[int, list[int]],
        micros: int,
        segments: Mapping[str, str] | None,
        covariates: Mapping[str, float | str] | None = None,
        round: int = 0,
        started_at: int | None = None,
    ) -> None:
        self.units += len(unit_ids)
        self.entries.append(
            ExposedUnits(
                snapshot, cluster_id, unit_ids, drawn, micros, segments, covariates, round, started_at
            )
        )


def write_exposures(
    conn: Connection, entries: Sequence[ExposedUnits], mismatches: Sequence[Row] = ()
) -> None:
    """A unit's first exposure stands, and so does a cluster's first value of a segment or covariate."""
    rows: list[Row] = []
    clusters: dict[int, set[str]] = defaultdict(set)
    timed = any(entry.round or entry.started_at is not None for entry in entries)  # nulls are slow to bind
    for snapshot, cluster_id, unit_ids, (row, arms), at, _, _, round_, started_at in entries:
        series, experiment, revision = snapshot.series_id, snapshot.experiment_id, snapshot.revision
        clusters[series].add(cluster_id)
        rest = (None, round_ or None, started_at) if timed else ()
        rows += [
            (series, cluster_id, unit_id, experiment, revision, row, arm, at) + rest  # noqa: RUF005
            for unit_id, arm in zip(unit_ids, arms, strict=True)
        ]
    changed = bulk_insert(conn, exposures, rows)
    changed |= _mark_mismatches(conn, mismatches)
    changed |= _write_labels(conn, entries)
    if changed:
        for series_id, cluster_ids in clusters.items():
            note_changes(conn, series_id, cluster_ids)


def _write_labels(conn: Connection, entries: Sequence[ExposedUnits]) -> bool:
    segments: dict[Row, Row] = {}
    covariates: dict[Row, Row] = {}
    for entry in entries:
        for name, label in (entry.segments or {}).items():
            segments.setdefault((entry.snapshot.series_id, entry.cluster_id, name), (label,))
        for name, value in (entry.covariates or {}).items():
            stored = (None, value) if isinstance(value, str) else (value, None)
            covariates.setdefault((entry.snapshot.series_id, entry.cluster_id, name), stored)
    fields: set[Row] = set()
    for kind, table, values in (
        ("segment", tables.segments, segments),
        ("covariate", tables.covariates, covariates),
    ):
        if bulk_insert(conn, table, [key + value for key, value in values.items()]):
            fields |= {(series, kind, name) for series, _, name in values}
    bulk_insert(conn, log_fields, list(fields))
    return bool(fields)


def _mark_mismatches(conn: Connection, mismatches: Sequence[Row]) -> bool:
    # Apart from the insert, because `assign` may have logged the row before the caller said what it served.
    if not mismatches:
        return False
    mark = (
        update(exposures)
        .values(served_arm=bindparam("served"))
        .where(
            exposures.c.series_id == bindparam("series"),
            exposures.c.cluster_id == bindparam("cluster"),
            exposures.c.unit_id == bindparam("unit"),
            exposures.c.served_arm.is_(None),
        )
    )
    names = ("series", "cluster", "unit", "served")
    conn.execute(
        mark, [dict(zip(names, row, strict=True)) for row in sorted(mismatches, key=lambda row: row[:3])]
    )
    return True


def write_outcomes(conn: Connection, series_id: int, values: Sequence[OutcomeRow]) -> None:
    """They replace what is stored, and must not repeat a unit and metric among themselves."""
    received = to_micros(now())
    rows = [(series_id, *value, received) for value in values]
    bulk_insert(conn, tables.outcomes, rows, replace=("value", "received_at"))
    bulk_insert(
        conn, log_fields, [(series_id, "metric", metric) for metric in {value[2] for value in values}]
    )
    note_changes(conn, series_id, {value[0] for value in values})


def write_events(conn: Connection, rows: Sequence[EventRow]) -> None:
    """An event whose id is stored is ignored."""
    if bulk_insert(conn, tables.events, rows):
        bulk_insert(conn, tables.event_names, [(name,) for name in {row[2] for row in rows}])
        note_event_changes(conn, [(row[2], row[0]) for row in rows])


def note_changes(conn: Connection, series_id: int, cluster_ids: Collection[str]) -> None:
    if cluster_ids:
        key = (series_id, time.time_ns() // 1000, secrets.randbits(62))
        bulk_insert(conn, log_changes, [(*key, len(cluster_ids), orjson.dumps(list(cluster_ids)).decode())])


def forget_changes(conn: Connection, series_id: int, notes: Sequence[tuple[int, int]]) -> None:
    """Delete the notes with these times and tokens, which have been taken in. The log's version stays."""
    c, taken, ordered = log_changes.c, 0, sorted(notes)
    for start in range(0, len(ordered), 1000):
        times, tokens = zip(*ordered[start : start + 1000], strict=True)
        theirs = (c.series_id == series_id, c.noted_at.between(times[0], times[-1]), c.token.in_(tokens))
        taken += conn.execute(delete(log_changes).where(*theirs)).rowcount
    add = upsert(conn, log_versions).values(series_id=series_id, version=taken)
    conn.execute(
        add.on_conflict_do_update(
            index_elements=["series_id"], set_={"version": log_versions.c.version + taken}
        )
    )


def note_event_changes(conn: Connection, changes: Iterable[Sequence[str]]) -> None:
    """Tell the logs that use these events. Each change is an event's name and its cluster."""
    if conn.dialect.name != "sqlite":
        conn.execute(select(func.pg_advisory_xact_lock_shared(_WATCHERS_LOCK)))
    by_name: dict[str, set[str]] = defaultdict(set)
    for name, cluster_id in changes:
        by_name[name].add(cluster_id)
    by_series: dict[int, set[str]] = defaultdict(set)
    for name, series_id in conn.execute(select(watched_events)):
        by_series[series_id].update(by_name.get(name, ()))
    for series_id, cluster_ids in by_series.items():
        note_changes(conn, series_id, cluster_ids)


def watch_events(conn: Connection, series_id: int, names: Iterable[str]) -> None:
    """Once this commits, each event of these names is either stored already or will be noted for the log."""
    if conn.dialect.name != "sqlite":
        conn.execute(select(func.pg_advisory_xact_lock(_WATCHERS_LOCK)))
    bulk_insert(conn, watched_events, [(name, series_id) for name in names])


def watched(conn: Connection, series_id: int) -> list[str]:
    query = select(watched_events.c.name).where(watched_events.c.series_id == series_id)
    return list(conn.scalars(query.order_by(watched_events.c.name)))


def version(conn: Connection, series_id: int) -> int:
    """The commits that have changed the log; 0 while it has never held anything."""
    taken = select(log_versions.c.version).where(log_versions.c.series_id == series_id).scalar_subquery()
    waiting = select(func.count()).where(log_changes.c.series_id == series_id).scalar_subquery()
    return int(conn.execute(select(func.coalesce(taken, 0) + waiting)).scalar_one())


def field_names(conn: Connection, series_id: int, kind: Kind) -> list[str]:
    query = select(log_fields.c.name).where(log_fields.c.series_id == series_id, log_fields.c.kind == kind)
    return list(conn.scalars(query.order_by(log_fields.c.name)))


def event_names(conn: Connection, most: int = 1000) -> list[str]:
    name = tables.event_names.c.name
    return list(conn.scalars(select(name).order_by(name).limit(most)))
