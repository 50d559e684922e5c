import asyncio
import time
from typing import Annotated

from fastapi import Query, Request
from starlette.concurrency import run_in_threadpool

from app.base.db.paging import Page, PagingByName
from app.base.jobs import service
from app.base.jobs.schemas import Job, JobSummary
from app.base.web.route import UseRuntime, allow, api_router

router = api_router("Jobs")

_LONGEST_WAIT = 300


class JobFilter(PagingByName):
    kind: str | None = None


@router.get("/jobs", openapi_extra=allow("read"))
def list_jobs(query: Annotated[JobFilter, Query()], runtime: UseRuntime) -> Page[JobSummary]:
    with runtime.db.read() as conn:
        return service.list_jobs(conn, query, query.kind)


@router.get("/jobs/{id}", openapi_extra=allow("read"))
async def get_job(
    id: str,
    request: Request,
    runtime: UseRuntime,
    wait: Annotated[float, Query(ge=0, allow_inf_nan=False)] = 0,
) -> Job:
    """`wait` holds the reply until the job ends, for up to that many seconds, and at most 300."""

    def read() -> Job:
        with runtime.db.read() as conn:
            return service.get(conn, id)

    deadline, pause = time.monotonic() + min(wait, _LONGEST_WAIT), 0.02
    while True:
        job, left = await run_in_threadpool(read), deadline - time.monotonic()
        if job.ended or left <= 0 or request.app.state.draining.is_set() or await request.is_disconnected():
            return job
        await asyncio.sleep(min(pause, left))
        pause = min(pause * 1.2, 0.25)


@router.post("/jobs/{id}/cancel", openapi_extra=allow("analyst"))
def cancel_job(id: str, runtime: UseRuntime) -> Job:
    """A job that has already ended stays as it is."""
    with runtime.db.write() as conn:
        return service.cancel(conn, id)
