from typing import Annotated

from fastapi import Query, Request, Response

from app.analysis.live import refresh, results
from app.analysis.live.background import background as background
from app.analysis.live.history import ResultHistory, history
from app.analysis.live.results import Results
from app.base.jobs.driver import Handler
from app.base.web.caching import NOT_MODIFIED, conditional, etag_of
from app.base.web.route import UseRuntime, allow, api_router

router = api_router("Analyses")

HANDLERS: dict[str, Handler] = {results.KIND: refresh.run}


@router.get(
    "/experiments/{key}/results", response_model=Results, responses=NOT_MODIFIED, openapi_extra=allow("read")
)
def get_results(
    key: str,
    request: Request,
    runtime: UseRuntime,
    segment: Annotated[str | None, Query(min_length=1)] = None,
) -> Response:
    """The latest analysis and its age. Nothing is computed here: if it is stale, a refresh is queued.

    Each effect's `always_valid` holds however often it is polled. Its `interval` is for one look.
    """
    reply = results.latest(runtime, key, segment)
    # Weak, because replies that differ only in their age count as the same.
    etag = etag_of(reply.model_dump_json(exclude={"analysis", "age_seconds"}).encode())
    return conditional(request, f"W/{etag}", reply.model_dump_json())


@router.get("/experiments/{key}/results/history", openapi_extra=allow("read"))
def get_result_history(key: str, runtime: UseRuntime) -> ResultHistory:
    """DM's effects at up to 200 times, from the first refresh to the latest."""
    with runtime.db.read() as conn:
        return history(conn, key)
