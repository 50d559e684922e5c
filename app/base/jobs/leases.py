"""Leases decide which process drives a job. Every write by a driver is conditional on its lease."""

import secrets
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from sqlalchemy import ColumnElement, Connection, and_, delete, or_, select, update

from app.base.db.columns import now
from app.base.jobs import service
from app.base.jobs.tables import chunks, jobs
from mixwell import __version__

_MAX_DRIVERS = 10


@dataclass(frozen=True)
class Lease:
    job_id: str
    token: str
    kind: str
    request: dict[str, Any]

    @property
    def held(self) -> ColumnElement[bool]:
        return and_(jobs.c.id == self.job_id, jobs.c.lease == self.token)


def _free() -> ColumnElement[bool]:
    return or_(jobs.c.state == "queued", and_(jobs.c.state == "running", jobs.c.lease_until < now()))


def any_free(conn: Connection) -> bool:
    return conn.execute(select(jobs.c.id).where(_free()).limit(1)).first() is not None


def take(conn: Connection, seconds: float) -> Lease | None:
    """Lease the oldest job that is queued, or whose driver has gone quiet."""
    oldest = select(jobs).where(_free()).order_by(jobs.c.created_at).limit(1)
    job = conn.execute(oldest.with_for_update(skip_locked=True)).first()
    if job is None:
        return None
    if job.attempts >= _MAX_DRIVERS:
        error = f"The server or its database failed {job.attempts} times during this job. See its log."
        service.end(conn, job.id, "failed", error=error)
        return None
    if job.release != __version__:  # another release may have split the work differently
        conn.execute(delete(chunks).where(chunks.c.job_id == job.id))
    lease = Lease(job.id, secrets.token_hex(8), job.kind, job.request)
    taken = {"state": "running", "lease": lease.token, "attempts": job.attempts + 1, "release": __version__}
    conn.execute(update(jobs).where(jobs.c.id == job.id).values(taken))
    renew(conn, lease, seconds)
    return lease


def renew(conn: Connection, lease: Lease, seconds: float) -> None:
    conn.execute(update(jobs).where(lease.held).values(lease_until=now() + timedelta(seconds=seconds)))


def is_held(conn: Connection, lease: Lease) -> bool:
    return conn.execute(select(jobs.c.id).where(lease.held)).first() is not None


def hand_back(conn: Connection, lease: Lease) -> None:
    """Let any process carry on at once, from the chunks that are saved."""
    conn.execute(
        update(jobs).where(lease.held).values(state="queued", lease=None, attempts=jobs.c.attempts - 1)
    )
