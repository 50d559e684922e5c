"""Deleting from the log. Clusters go whole, because the shares of what is left of one would be wrong."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import datetime

from sqlalchemy import Column, Connection, delete, func, select

from app.db.engine import Database
from app.events import store
from app.events.schemas import Erased, ErasureRequest
from app.events.tables import exposures, log_versions, outcomes, segments
from app.experiments import service as experiments

_CLUSTERS_AT_ONCE = 1_000  # short transactions, so that logging goes on between them


def erase_clusters(conn: Connection, request: ErasureRequest) -> Erased:
    key = request.experiment
    series_ids = _logs(conn) if key is None else [experiments.get(conn, key).series_id]
    counts: Counter[str] = Counter()
    for series_id in series_ids:
        counts += _delete(conn, series_id, request.cluster_ids)
    return Erased(**counts)


def erase_older(db: Database, cutoff: datetime, key: str | None = None) -> Erased:
    """Delete the clusters that have had no exposure or outcome since `cutoff`."""
    with db.read() as conn:
        series_ids = _logs(conn) if key is None else [experiments.get(conn, key).series_id]
    counts: Counter[str] = Counter()
    times = (exposures.c.exposed_at, outcomes.c.received_at)
    for series_id in series_ids:
        for time, other in (times, times[::-1]):
            for quiet in _quiet_clusters(db, series_id, time, cutoff):
                with db.write() as conn:
                    c = other.table.c
                    recent = select(c.cluster_id).where(c.series_id == series_id, c.cluster_id.in_(quiet))
                    active = set(conn.scalars(recent.where(other >= cutoff)))
                    counts += _delete(
                        conn, series_id, [cluster for cluster in quiet if cluster not in active]
                    )
    return Erased(**counts)


def _logs(conn: Connection) -> Sequence[int]:
    return conn.scalars(select(log_versions.c.series_id).order_by(log_versions.c.series_id)).all()


def _quiet_clusters(
    db: Database, series_id: int, time: Column[datetime], cutoff: datetime
) -> Iterator[Sequence[str]]:
    c, last = time.table.c, ""
    query = (
        select(c.cluster_id)
        .where(c.series_id == series_id)
        .group_by(c.cluster_id)
        .having(func.max(time) < cutoff)
    )
    while True:
        with db.read() as conn:
            quiet = conn.scalars(
                query.where(c.cluster_id > last).order_by(c.cluster_id).limit(_CLUSTERS_AT_ONCE)
            ).all()
        if not quiet:
            return
        yield quiet
        last = quiet[-1]


def _delete(conn: Connection, series_id: int, cluster_ids: Sequence[str]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for table in (exposures, outcomes, segments):
        rows = delete(table).where(table.c.series_id == series_id, table.c.cluster_id.in_(cluster_ids))
        counts[table.name] = conn.execute(rows).rowcount
    if counts.total():
        store.touch(conn, {series_id})
    return counts
