"""Writes to the log. Each is idempotent, so a caller that is unsure can always send again."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from sqlalchemy import Connection, bindparam, select, text, update

from app.base.db.bulk import Row, bulk_insert
from app.base.db.columns import now, to_micros
from app.experiments.snapshots import Snapshot
from app.serving.events.tables import exposures, log_fields, log_versions, outcomes, segments

Kind = Literal["metric", "segment"]
Outcome = tuple[str, str, str, float]  # cluster, unit, metric, value

_TOUCH = text(
    "INSERT INTO log_versions (series_id, version) VALUES (:series_id, 1) "
    "ON CONFLICT (series_id) DO UPDATE SET version = log_versions.version + 1"
)


@dataclass
class ExposureBatch:
    """Exposures on their way to one commit, as rows in their tables' column order."""

    rows: list[Row] = field(default_factory=list)
    mismatches: list[Row] = field(default_factory=list)
    segments: dict[tuple[int, str, str], str] = field(default_factory=dict)
    series: set[int] = field(default_factory=set)

    def __len__(self) -> int:
        return len(self.rows) + len(self.segments)

    def add(
        self,
        snapshot: Snapshot,
        cluster_id: str,
        unit_ids: Sequence[str],
        drawn: tuple[int, list[int]],
        micros: int,
        segments: Mapping[str, str] | None,
    ) -> None:
        """`drawn` is what the snapshot's `assign` gave for these units."""
        series, experiment, revision = snapshot.series_id, snapshot.experiment_id, snapshot.revision
        row, arms = drawn
        self.series.add(series)
        self.rows += [
            (series, cluster_id, unit_id, experiment, revision, row, arm, micros, None)
            for unit_id, arm in zip(unit_ids, arms, strict=True)
        ]
        for name, value in (segments or {}).items():
            self.segments.setdefault((series, cluster_id, name), value)


def write_exposures(conn: Connection, batch: ExposureBatch) -> None:
    changed = bulk_insert(conn, exposures, batch.rows)
    changed |= _mark_mismatches(conn, batch.mismatches)
    if bulk_insert(conn, segments, [(*key, value) for key, value in batch.segments.items()]):
        bulk_insert(conn, log_fields, list({(series, "segment", name) for series, _, name in batch.segments}))
        changed = True
    if changed:
        touch(conn, batch.series)


def write_outcomes(conn: Connection, series_id: int, batches: Iterable[Iterable[Outcome]]) -> None:
    """The last value for a unit and metric stands."""
    received, metrics = to_micros(now()), set()
    for batch in batches:
        last = {(cluster_id, unit_id, metric): value for cluster_id, unit_id, metric, value in batch}
        rows = [(series_id, *key, value, received) for key, value in last.items()]
        bulk_insert(conn, outcomes, rows, replace=("value", "received_at"))
        metrics |= {metric for _, _, metric in last}
    if metrics:
        bulk_insert(conn, log_fields, [(series_id, "metric", metric) for metric in metrics])
        touch(conn, {series_id})


def touch(conn: Connection, series_ids: Iterable[int]) -> None:
    """Mark logs as changed. Call it last: on PostgreSQL, their other writers wait until the commit."""
    conn.execute(_TOUCH, [{"series_id": series_id} for series_id in sorted(series_ids)])


def version(conn: Connection, series_id: int) -> int:
    """A number that rises whenever the log changes; 0 while it has never held anything."""
    return conn.scalar(select(log_versions.c.version).where(log_versions.c.series_id == series_id)) or 0


def field_names(conn: Connection, series_id: int, kind: Kind) -> list[str]:
    query = select(log_fields.c.name).where(log_fields.c.series_id == series_id, log_fields.c.kind == kind)
    return list(conn.scalars(query.order_by(log_fields.c.name)))


def _mark_mismatches(conn: Connection, mismatches: list[Row]) -> bool:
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
