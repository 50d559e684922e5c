from typing import Annotated

from fastapi import Query, Request, Response

from app.analysis.analyses import results, service
from app.analysis.analyses.schemas import AnalysisRequest, Results
from app.analysis.analyses.tasks import HANDLERS as HANDLERS
from app.base.jobs.schemas import Job
from app.base.web.caching import NOT_MODIFIED, conditional, etag_of
from app.base.web.route import UseRuntime, allow, api_router

router = api_router("Analyses")


@router.post("/analyses", status_code=202, openapi_extra=allow("analyst"))
def create_analysis(body: AnalysisRequest, runtime: UseRuntime) -> Job:
    """The job's `result` is an `Analysis`, as in an experiment's results."""
    return service.submit(runtime, body)


@router.get(
    "/experiments/{key}/results", response_model=Results, responses=NOT_MODIFIED, openapi_extra=allow("read")
)
def get_results(
    key: str,
    request: Request,
    runtime: UseRuntime,
    segment: Annotated[str | None, Query(min_length=1)] = None,
) -> Response:
    """The latest analysis and its age. Nothing is computed here: if the log has changed, a refresh is queued.

    The intervals are for one look at a planned size, however often they are polled.
    """
    reply = results.latest(runtime, key, segment)
    # Weak, because replies that differ only in their age count as the same.
    etag = etag_of(reply.model_dump_json(exclude={"analysis", "age_seconds"}).encode())
    return conditional(request, f"W/{etag}", reply.model_dump_json())
