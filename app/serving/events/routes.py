from collections.abc import Callable
from typing import Annotated, Any

from fastapi import Query, Request
from fastapi.responses import StreamingResponse
from sqlalchemy import Connection
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool

from app.base.runtime import Runtime
from app.base.web.body import read_json, sniff
from app.base.web.openapi import body
from app.base.web.route import UseRuntime, allow, api_router
from app.base.web.uploads import receive_file
from app.serving.events import erasure, export, service
from app.serving.events.schemas import (
    Erased,
    ErasureRequest,
    ExportQuery,
    ExposuresReply,
    ExposuresRequest,
    OutcomesReply,
    OutcomesRequest,
)
from app.serving.events.uploads import OutcomeOptions
from mixwell.api.schema import Time, as_utc, validate
from mixwell.errors import TooLarge

router = api_router("Events")

_MEDIA_TYPES = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet"}
_FILE: dict[int | str, dict[str, Any]] = {200: {"content": {kind: {} for kind in _MEDIA_TYPES.values()}}}


@router.post("/experiments/{key}/exposures", openapi_extra=allow("assign") | body(ExposuresRequest))
async def post_exposures(key: str, request: Request, runtime: UseRuntime) -> ExposuresReply:
    """For units that were assigned elsewhere, or whose `assign` reply said `"logged": false`."""
    data = await read_json(request)
    _limit(runtime, data, "exposures")
    posted = await run_in_threadpool(validate, ExposuresRequest, data)
    return await run_in_threadpool(service.record_exposures, runtime.db, key, posted.exposures)


@router.post("/experiments/{key}/outcomes", openapi_extra=allow("assign") | body(OutcomesRequest, file=True))
async def post_outcomes(
    key: str, options: Annotated[OutcomeOptions, Query()], request: Request, runtime: UseRuntime
) -> OutcomesReply:
    """A JSON batch, or a file; the parameters are for files. The last value for a unit and metric stands."""
    is_json, request = await sniff(request, OutcomesRequest)
    if not is_json:
        with runtime.scratch() as scratch:
            _, options = await receive_file(request, scratch / "upload", options)
            return await run_in_threadpool(service.record_file, runtime, key, scratch / "upload", options)
    data = await read_json(request)
    _limit(runtime, data, "outcomes")
    posted = await run_in_threadpool(validate, OutcomesRequest, data)
    return await run_in_threadpool(service.record_outcomes, runtime.db, key, posted.outcomes)


@router.get(
    "/experiments/{key}/exposures",
    response_class=StreamingResponse,
    responses=_FILE,
    openapi_extra=allow("analyst"),
)
def export_exposures(
    key: str, query: Annotated[ExportQuery, Query()], runtime: UseRuntime
) -> StreamingResponse:
    return _download(runtime, key, "exposures", export.exposure_rows, query.format)


@router.get(
    "/experiments/{key}/outcomes",
    response_class=StreamingResponse,
    responses=_FILE,
    openapi_extra=allow("analyst"),
)
def export_outcomes(
    key: str, query: Annotated[ExportQuery, Query()], runtime: UseRuntime
) -> StreamingResponse:
    return _download(runtime, key, "outcomes", export.outcome_rows, query.format)


@router.delete("/experiments/{key}/log", openapi_extra=allow("admin"))
def delete_log(key: str, runtime: UseRuntime, before: Annotated[Time | None, Query()] = None) -> Erased:
    """Deletes the whole log, or the clusters that have had no event since `before`."""
    return erasure.erase_older(runtime.db, before and as_utc(before), key)


@router.post("/erasures", openapi_extra=allow("admin"))
def erase_clusters(body: ErasureRequest, runtime: UseRuntime) -> Erased:
    """Deletes these clusters' exposures, outcomes and segments. Uploaded datasets are deleted separately."""
    with runtime.db.write() as conn:
        return erasure.erase_clusters(conn, body)


def _limit(runtime: Runtime, data: Any, field: str) -> None:
    events, limit = data.get(field) if isinstance(data, dict) else None, runtime.settings.max_batch_events
    if isinstance(events, list) and len(events) > limit:
        raise TooLarge(
            f"{field} has {len(events):,} events, over the limit of {limit:,}. Split the batch.", field
        )


def _download(
    runtime: Runtime, key: str, name: str, rows: Callable[[Connection, str], export.Export], kind: str
) -> StreamingResponse:
    chunks = export.stream(runtime.db, key, rows, kind)
    next(chunks)  # once the reply has begun, it is too late for an error; and the key is now known to be real
    headers = {"Content-Disposition": f'attachment; filename="{key.replace(":", "-")}-{name}.{kind}"'}
    # Closed explicitly, or a caller that hangs up would leave its transaction open until garbage collection.
    return StreamingResponse(chunks, 200, headers, _MEDIA_TYPES[kind], BackgroundTask(chunks.close))
