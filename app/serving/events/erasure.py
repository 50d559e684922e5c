"""Deleting from logs and events. A log loses whole clusters, as part of one has the wrong arm shares."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import product

from sqlalchemy import Column, ColumnElement, Connection, delete, func, select

from app.base.db.engine import Database
from app.experiments import service as experiments
from app.experiments.tables import experiments as experiments_table
from app.experiments.tables import series
from app.serving.events import store
from app.serving.events.schemas import Erased, ErasureRequest
from app.serving.events.tables import covariates, events, exposures, outcomes, segments
from mixwell.errors import Conflict

_TIMES = {exposures: exposures.c.exposed_at, outcomes: outcomes.c.received_at}
_END_OF_TIME = datetime.max.replace(tzinfo=UTC)
_CLUSTERS_AT_ONCE = 1_000  # short transactions, so that logging goes on between them


def erase_clusters(conn: Connection, request: ErasureRequest) -> Erased:
    counts: Counter[str] = Counter()
    for series_id in _series_ids(conn, request.experiment):
        counts += _delete(conn, series_id, request.cluster_ids, _END_OF_TIME)
    if request.experiment is None:
        counts["events"] = _delete_events(conn, request.cluster_ids, _END_OF_TIME)
    return Erased(**counts)


def erase_older(db: Database, cutoff: datetime | None, key: str | None = None) -> Erased:
    """Delete from one log, or from all, the clusters that have been quiet since `cutoff`; with none, all."""
    cutoff = cutoff or _END_OF_TIME
    with db.read() as conn:
        series_ids = _series_ids(conn, key)
    counts: Counter[str] = Counter()
    for series_id, time in product(series_ids, _TIMES.values()):
        old = func.max(time) < cutoff
        for inactive in _clusters_where(db, time, old, time.table.c.series_id == series_id):
            with db.write() as conn:
                active = _active(conn, series_id, inactive, cutoff)
                counts += _delete(conn, series_id, [name for name in inactive if name not in active], cutoff)
    return Erased(**counts)


def erase_older_events(db: Database, cutoff: datetime) -> Erased:
    """Delete events from before `cutoff`, but none of a cluster that a log holds: it would then read as 0."""
    count = 0
    for old in _clusters_where(db, events.c.at, func.min(events.c.at) < cutoff):
        with db.read() as conn:
            logs = exposures.c.series_id.in_(_series_ids(conn, None))
            held = select(exposures.c.cluster_id).where(logs, exposures.c.cluster_id.in_(old)).distinct()
            unused = sorted(set(old).difference(conn.scalars(held)))
        if unused:
            with db.write() as conn:
                count += _delete_events(conn, unused, cutoff)
    return Erased(events=count)


def _series_ids(conn: Connection, key: str | None) -> Sequence[int]:
    if key is None:
        return conn.scalars(select(series.c.id).order_by(series.c.id)).all()
    experiment = experiments.get(conn, key)
    if key != experiment.serving_key:
        raise Conflict(f"A study's phases share one log. Name the study, {experiment.serving_key!r}.")
    return [experiment.series_id]


def _active(conn: Connection, series_id: int, cluster_ids: Sequence[str], cutoff: datetime) -> set[str]:
    """Events count only until the experiment stops, or a regular user would never leave its log."""
    active: set[str] = set()
    for table, time in _TIMES.items():
        theirs = (table.c.series_id == series_id, table.c.cluster_id.in_(cluster_ids))
        active.update(conn.scalars(select(table.c.cluster_id).where(*theirs, time >= cutoff)))
    phases = experiments_table.c
    if conn.scalar(
        select(phases.id).where(phases.series_id == series_id, phases.status != "stopped").limit(1)
    ):
        recent = select(events.c.cluster_id).where(
            events.c.cluster_id.in_(cluster_ids), events.c.at >= cutoff
        )
        active.update(conn.scalars(recent.distinct()))
    return active


def _clusters_where(
    db: Database, time: Column[datetime], having: ColumnElement[bool], *rows: ColumnElement[bool]
) -> Iterator[Sequence[str]]:
    cluster_id, last = time.table.c.cluster_id, ""
    query = select(cluster_id).where(*rows).group_by(cluster_id).having(having).order_by(cluster_id)
    while True:
        with db.read() as conn:
            found = conn.scalars(query.where(cluster_id > last).limit(_CLUSTERS_AT_ONCE)).all()
        if not found:
            return
        yield found
        last = found[-1]


def _delete(conn: Connection, series_id: int, cluster_ids: Sequence[str], cutoff: datetime) -> Counter[str]:
    counts: Counter[str] = Counter()
    for table in (exposures, outcomes, segments, covariates):
        rows = delete(table).where(table.c.series_id == series_id, table.c.cluster_id.in_(cluster_ids))
        if table in _TIMES:  # on PostgreSQL an event can arrive after the check for activity
            rows = rows.where(_TIMES[table] < cutoff)
        counts[table.name] = conn.execute(rows).rowcount
    if counts.total():
        store.note_changes(conn, series_id, cluster_ids)
    return counts


def _delete_events(conn: Connection, cluster_ids: Sequence[str], cutoff: datetime) -> int:
    old = (events.c.cluster_id.in_(cluster_ids), events.c.at < cutoff)
    store.note_event_changes(
        conn, conn.execute(select(events.c.name, events.c.cluster_id).where(*old).distinct())
    )
    return conn.execute(delete(events).where(*old)).rowcount
