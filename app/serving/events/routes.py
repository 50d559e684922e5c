import logging
from collections.abc import Callable, Generator
from functools import partial
from typing import Annotated, Any

import anyio
from fastapi import Query, Request
from fastapi.responses import StreamingResponse
from sqlalchemy import Connection
from starlette.concurrency import run_in_threadpool
from starlette.types import Message, Receive, Scope, Send

from app.base.runtime import Runtime
from app.base.web.body import read_json, sniff
from app.base.web.openapi import body
from app.base.web.route import UseRuntime, allow, api_router
from app.base.web.uploads import receive_file
from app.serving.events import erasure, export, service
from app.serving.events.schemas import (
    Erased,
    ErasureRequest,
    EventsQuery,
    EventsReply,
    EventsRequest,
    ExportQuery,
    ExposuresReply,
    ExposuresRequest,
    OutcomesReply,
    OutcomesRequest,
)
from app.serving.events.uploads import EventOptions, OutcomeOptions
from mixwell.api.schema import Time, as_utc, validate
from mixwell.errors import TooLarge

logger = logging.getLogger(__name__)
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
            return await run_in_threadpool(
                service.record_outcome_file, runtime, key, scratch / "upload", options
            )
    data = await read_json(request)
    _limit(runtime, data, "outcomes")
    posted = await run_in_threadpool(validate, OutcomesRequest, data)
    return await run_in_threadpool(service.record_outcomes, runtime.db, key, posted.outcomes)


@router.post("/events", openapi_extra=allow("assign") | body(EventsRequest, file=True))
async def post_events(
    options: Annotated[EventOptions, Query()], request: Request, runtime: UseRuntime
) -> EventsReply:
    """A JSON batch, or a file; the parameters are for files. Every experiment can use an event."""
    is_json, request = await sniff(request, EventsRequest)
    if not is_json:
        with runtime.scratch() as scratch:
            _, options = await receive_file(request, scratch / "upload", options)
            return await run_in_threadpool(service.record_event_file, runtime, scratch / "upload", options)
    data = await read_json(request)
    _limit(runtime, data, "events")
    posted = await run_in_threadpool(validate, EventsRequest, data)
    return await run_in_threadpool(service.record_events, runtime.db, posted.events)


@router.get("/events", response_class=StreamingResponse, responses=_FILE, openapi_extra=allow("analyst"))
def export_events(query: Annotated[EventsQuery, Query()], runtime: UseRuntime) -> StreamingResponse:
    return _download(runtime, "events", partial(export.event_rows, key=query.experiment), query.format)


@router.delete("/events", openapi_extra=allow("admin"))
def delete_events(runtime: UseRuntime, before: Annotated[Time, Query()]) -> Erased:
    """Deletes the events from before this time, except those of clusters that some log still holds."""
    return erasure.erase_older_events(runtime.db, as_utc(before))


@router.get(
    "/experiments/{key}/exposures",
    response_class=StreamingResponse,
    responses=_FILE,
    openapi_extra=allow("analyst"),
)
def export_exposures(
    key: str, query: Annotated[ExportQuery, Query()], runtime: UseRuntime
) -> StreamingResponse:
    return _download(runtime, f"{key}-exposures", partial(export.exposure_rows, key=key), query.format)


@router.get(
    "/experiments/{key}/outcomes",
    response_class=StreamingResponse,
    responses=_FILE,
    openapi_extra=allow("analyst"),
)
def export_outcomes(
    key: str, query: Annotated[ExportQuery, Query()], runtime: UseRuntime
) -> StreamingResponse:
    return _download(runtime, f"{key}-outcomes", partial(export.outcome_rows, key=key), query.format)


@router.delete("/experiments/{key}/log", openapi_extra=allow("admin"))
def delete_log(key: str, runtime: UseRuntime, before: Annotated[Time | None, Query()] = None) -> Erased:
    """Deletes the whole log, or the clusters that have had no event since `before`."""
    return erasure.erase_older(runtime.db, before and as_utc(before), key)


@router.post("/erasures", openapi_extra=allow("admin"))
def erase_clusters(body: ErasureRequest, runtime: UseRuntime) -> Erased:
    """Deletes these clusters from the logs, with their events. Uploaded datasets are deleted separately."""
    with runtime.db.write() as conn:
        return erasure.erase_clusters(conn, body)


def _limit(runtime: Runtime, data: Any, field: str) -> None:
    events, limit = data.get(field) if isinstance(data, dict) else None, runtime.settings.max_batch_events
    if isinstance(events, list) and len(events) > limit:
        raise TooLarge(
            f"{field} has {len(events):,} events, over the limit of {limit:,}. Split the batch.", field
        )


def _download(
    runtime: Runtime, name: str, rows: Callable[[Connection], export.Export], kind: str
) -> StreamingResponse:
    chunks = export.stream(runtime.db, rows, kind)
    next(chunks)  # once the reply has begun, it is too late for an error; and the key is now known to be real
    return _Download(chunks, f"{name.replace(':', '-')}.{kind}", runtime.settings.export_idle_seconds)


class _Download(StreamingResponse):
    """Its chunks hold a transaction open, so a caller that stops reading is cut off."""

    def __init__(self, chunks: Generator[bytes], file: str, idle_seconds: float) -> None:
        headers = {"Content-Disposition": f'attachment; filename="{file}"'}
        super().__init__(chunks, 200, headers, _MEDIA_TYPES[file.rpartition(".")[2]])
        self._chunks, self._idle_seconds = chunks, idle_seconds

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with anyio.CancelScope() as deadline:

            async def send_in_time(message: Message) -> None:
                deadline.deadline = anyio.current_time() + self._idle_seconds
                await send(message)
                deadline.deadline = float("inf")

            try:
                await super().__call__(scope, receive, send_in_time)
            finally:
                with anyio.CancelScope(shield=True):
                    await run_in_threadpool(self._chunks.close)
        if deadline.cancelled_caught:  # the server then drops the connection, so the file is seen to be cut
            logger.warning("an export was not read for %g seconds, and was ended", self._idle_seconds)
