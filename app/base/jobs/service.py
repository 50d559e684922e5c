"""Queue, read and end jobs. Dask stores nothing: the database is the only record."""

from datetime import timedelta
from typing import Any

from pydantic import BaseModel
from sqlalchemy import ColumnElement, Connection, Row, delete, func, insert, select, update

from app.base.db.columns import new_id, now
from app.base.db.engine import announce
from app.base.db.paging import Page, Paging, named, page
from app.base.jobs.schemas import OPEN, Job, JobSummary, State
from app.base.jobs.tables import chunks, jobs
from app.base.settings import Settings
from app.base.webhooks.service import emit
from mixwell.errors import Listing, NotFound, Overloaded, Remedy

TOPIC = "jobs"

_QUIET = timedelta(hours=1)
_SUMMARY = select(*(jobs.c[name] for name in JobSummary.model_fields))


def submit(conn: Connection, settings: Settings, kind: str, request: BaseModel) -> Job:
    """Queue a job. Its handler gets `request` back as JSON, with only the fields that were set."""
    waiting = count_by_state(conn).get("queued", 0)
    if waiting >= settings.max_waiting_jobs:
        raise Overloaded(f"{waiting} jobs are waiting, which is the limit. Cancel some, or try again later.")
    job_id, fields = new_id("job"), request.model_dump(mode="json", by_alias=True, exclude_unset=True)
    row = {"id": job_id, "kind": kind, "name": fields.get("name"), "request": fields, "created_at": now()}
    conn.execute(insert(jobs).values(**row, state="queued", progress=0, attempts=0))
    announce(conn, TOPIC)
    return get(conn, job_id)


def get(conn: Connection, job_id: str) -> Job:
    row = conn.execute(select(jobs).where(jobs.c.id == job_id)).first()
    if row is None:
        raise NotFound(f"There is no job {job_id!r}.", remedy=Remedy("See {}.", Listing("jobs")))
    return Job.model_validate(row)


def list_jobs(conn: Connection, paging: Paging, kind: str | None = None) -> Page[JobSummary]:
    query = _SUMMARY if kind is None else _SUMMARY.where(jobs.c.kind == kind)
    return page(conn, named(query, jobs.c.name, paging), jobs.c.id, paging, JobSummary.model_validate)


def count_by_state(conn: Connection) -> dict[str, int]:
    """Of the jobs that have not ended."""
    query = select(jobs.c.state, func.count()).where(jobs.c.state.in_(OPEN)).group_by(jobs.c.state)
    return {state: count for state, count in conn.execute(query)}  # noqa: C416


def cancel(conn: Connection, job_id: str) -> Job:
    """A job that has already ended stays as it is."""
    end(conn, job_id, "cancelled")
    return get(conn, job_id)


def end(conn: Connection, job_id: str, state: State, *guards: ColumnElement[bool], **fields: Any) -> bool:
    """End a job that is still open, and drop its chunks. Returns whether it did."""
    change = update(jobs).where(jobs.c.id == job_id, jobs.c.state.in_(OPEN), *guards)
    change = change.values(state=state, finished_at=now(), lease=None, **fields)
    if (
        job := conn.execute(change.returning(jobs.c.id, jobs.c.kind, jobs.c.request, jobs.c.error)).first()
    ) is None:
        return False
    if state == "failed" and not _failed_lately(conn, job):
        data = {"job_id": job_id, "kind": job.kind, "error": job.error}
        emit(conn, "job.failed", f"The {job.kind} job {job_id} failed: {job.error}", data)
    conn.execute(delete(chunks).where(chunks.c.job_id == job_id))
    announce(conn, TOPIC)
    return True


def _failed_lately(conn: Connection, job: Row[Any]) -> bool:
    """Whether the same request has failed before. A refresh that fails every minute raises one alert."""
    failed = select(jobs.c.request).where(
        jobs.c.state == "failed", jobs.c.kind == job.kind, jobs.c.id != job.id
    )
    lately = failed.where(jobs.c.created_at > now() - _QUIET).order_by(jobs.c.created_at.desc()).limit(200)
    return job.request in conn.scalars(lately).all()
