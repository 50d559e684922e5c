"""The route that randomizes a roster."""

import json
from collections import Counter
from pathlib import Path
from typing import Annotated

from fastapi import Query, Request, Response
from starlette.concurrency import run_in_threadpool

from app.base.web.body import parse_json, read_body, sniff
from app.base.web.openapi import body
from app.base.web.route import UseRuntime, allow, api_router
from app.base.web.uploads import receive_file
from app.experiments.rosters import service
from app.experiments.rosters.schemas import AllocationOptions, AllocationReply, AllocationRequest
from mixwell.api.schema import validate
from mixwell.errors import Invalid
from mixwell.method.design.allocation import Roster

router = api_router("Designs")


@router.post(
    "/designs/{id}/allocations",
    status_code=201,
    response_model=AllocationReply,
    responses={201: {"content": {"text/csv": {}}}},
    openapi_extra=allow("analyst") | body(AllocationRequest, file=True),
)
async def allocate_roster(
    id: str, options: Annotated[AllocationOptions, Query()], request: Request, runtime: UseRuntime
) -> Response:
    """Randomizes a whole roster: JSON, or a file with a row for each unit. Nothing is stored."""
    design = await run_in_threadpool(service.get_design, runtime, id)
    with runtime.scratch() as scratch:
        source, options = await _receive(request, scratch / "roster", options)
        if options.format is None and request.headers.get("accept", "").startswith("text/csv"):
            options = options.model_copy(update={"format": "csv"})
        allocated = await run_in_threadpool(service.allocate_roster, runtime, design, source, options)
    headers = {"Mixwell-Seed": str(allocated.seed), "Mixwell-Draws": str(allocated.draws)}
    if options.format == "csv":
        headers["Content-Disposition"] = f'attachment; filename="allocation-seed-{allocated.seed}.csv"'
    return Response(
        allocated.content, 201, headers, "text/csv" if options.format == "csv" else "application/json"
    )


async def _receive(
    request: Request, path: Path, options: AllocationOptions
) -> tuple[Roster | Path, AllocationOptions]:
    """The roster, and the options with those of the body added. `curl -d` labels JSON as a form."""
    is_json, request = await sniff(request, AllocationRequest)
    if not is_json:
        return path, (await receive_file(request, path, options))[1]
    posted = await run_in_threadpool(_parse, await read_body(request))
    in_body = posted.model_dump(include={"seed", "complete"}, exclude_unset=True, exclude_none=True)
    for name, value in in_body.items():
        if name in request.query_params and getattr(options, name) != value:
            raise Invalid(f"{name} differs between the address and the body. Give it once.", name)
    return posted.clusters, options.model_copy(update=in_body)


def _parse(raw: bytes) -> AllocationRequest:
    posted = validate(AllocationRequest, parse_json(raw))
    json.loads(raw, object_pairs_hook=_refuse_repeats)
    return posted


def _refuse_repeats(pairs: list[tuple[str, object]]) -> None:
    """JSON keeps the last of two equal names, which would leave a cluster's units out without a word."""
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise Invalid(f"{name!r} is named {count} times. Give each name once.", "clusters")
