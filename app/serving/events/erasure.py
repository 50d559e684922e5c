"""Deleting from the log. Clusters are deleted whole, since part of one would have the wrong arm shares."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from itertools import product

from sqlalchemy import Column, Connection, delete, func, select

from app.base.db.engine import Database
from app.experiments import service as experiments
from app.serving.events import store
from app.serving.events.schemas import Erased, ErasureRequest
from app.serving.events.tables import exposures, log_versions, outcomes, segments
from mixwell.errors import Conflict

_TIMES = {exposures: exposures.c.exposed_at, outcomes: outcomes.c.received_at}
_END_OF_TIME = datetime.max.replace(tzinfo=UTC)
_CLUSTERS_AT_ONCE = 1_000  # short transactions, so that logging goes on between them


def erase_clusters(conn: Connection, request: ErasureRequest) -> Erased:
    counts: Counter[str] = Counter()
    for series_id in _series_ids(conn, request.experiment):
        counts += _delete(conn, series_id, request.cluster_ids, _END_OF_TIME)
    return Erased(**counts)


def erase_older(db: Database, cutoff: datetime | None, key: str | None = None) -> Erased:
    """Delete the clusters that have had no exposure or outcome since `cutoff`; with no cutoff, all."""
    cutoff = cutoff or _END_OF_TIME
    with db.read() as conn:
        series_ids = _series_ids(conn, key)
    counts: Counter[str] = Counter()
    for series_id, time in product(series_ids, _TIMES.values()):
        for inactive in _inactive_clusters(db, series_id, time, cutoff):
            with db.write() as conn:
                active = _active(conn, series_id, inactive, cutoff)
                counts += _delete(conn, series_id, [name for name in inactive if name not in active], cutoff)
    return Erased(**counts)


def _series_ids(conn: Connection, key: str | None) -> Sequence[int]:
    if key is None:
        return conn.scalars(select(log_versions.c.series_id).order_by(log_versions.c.series_id)).all()
    experiment = experiments.get(conn, key)
    if key != experiment.serving_key:
        raise Conflict(f"A study's phases share one log. Name the study, {experiment.serving_key!r}.")
    return [experiment.series_id]


def _active(conn: Connection, series_id: int, cluster_ids: Sequence[str], cutoff: datetime) -> set[str]:
    active: set[str] = set()
    for table, time in _TIMES.items():
        theirs = (table.c.series_id == series_id, table.c.cluster_id.in_(cluster_ids))
        active.update(conn.scalars(select(table.c.cluster_id).where(*theirs, time >= cutoff)))
    return active


def _inactive_clusters(
    db: Database, series_id: int, time: Column[datetime], cutoff: datetime
) -> Iterator[Sequence[str]]:
    c, last = time.table.c, ""
    query = select(c.cluster_id).where(c.series_id == series_id).group_by(c.cluster_id)
    query = query.having(func.max(time) < cutoff).order_by(c.cluster_id).limit(_CLUSTERS_AT_ONCE)
    while True:
        with db.read() as conn:
            inactive = conn.scalars(query.where(c.cluster_id > last)).all()
        if not inactive:
            return
        yield inactive
        last = inactive[-1]


def _delete(conn: Connection, series_id: int, cluster_ids: Sequence[str], cutoff: datetime) -> Counter[str]:
    counts: Counter[str] = Counter()
    for table in (exposures, outcomes, segments):
        rows = delete(table).where(table.c.series_id == series_id, table.c.cluster_id.in_(cluster_ids))
        if table in _TIMES:  # on PostgreSQL an event can arrive after the check for activity
            rows = rows.where(_TIMES[table] < cutoff)
        counts[table.name] = conn.execute(rows).rowcount
    if counts.total():
        store.touch(conn, {series_id})
    return counts
