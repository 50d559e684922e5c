import json
import re
from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from fastapi import Query, Request, Response
from starlette.concurrency import run_in_threadpool

from app.core.design.allocation import Roster
from app.errors import Invalid, TooLarge
from app.rosters import service
from app.rosters.schemas import AllocationOptions, AllocationReply, AllocationRequest
from app.schema import validate
from app.web.body import is_json, parse_json, read_body
from app.web.openapi import body
from app.web.route import UseRuntime, allow, api_router
from app.web.uploads import save_upload

router = api_router("Designs")

_LISTS = ("missing", "skip_lines", "keep_lines")
_OPENS_LIKE_A_REQUEST = re.compile(rb'\s*\{\s*"(clusters|complete|seed)"\s*:')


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
    in_address = {name: value for name, value in options if name in request.query_params}
    accepted = {"format": "csv"} if request.headers.get("accept", "").startswith("text/csv") else {}
    with runtime.scratch() as scratch:
        source, in_body = await _receive(request, scratch / "roster", runtime.settings.max_json_bytes)
        options = _merged(accepted, in_body, in_address)
        allocated = await run_in_threadpool(service.allocate_roster, runtime, design, source, options)
    headers = {"Mixwell-Seed": str(allocated.seed), "Mixwell-Draws": str(allocated.draws)}
    if options.format == "csv":
        headers["Content-Disposition"] = f'attachment; filename="allocation-seed-{allocated.seed}.csv"'
    return Response(
        allocated.content, 201, headers, "text/csv" if options.format == "csv" else "application/json"
    )


async def _receive(request: Request, path: Path, max_json: int) -> tuple[Roster | Path, dict[str, Any]]:
    """The roster, and the options that came with it."""
    if is_json(request):
        return await run_in_threadpool(_parse, await read_body(request))
    _, form = await save_upload(request, path)
    fields = {name: [value] if name in _LISTS else value for name, value in form.items() if value}
    with path.open("rb") as file:  # `curl -d` labels JSON as a form
        if not _OPENS_LIKE_A_REQUEST.match(file.read(1024)):
            return path, fields
    if path.stat().st_size > max_json:
        raise TooLarge(f"The JSON body is over the limit of {max_json:,} bytes. Send the roster as CSV.")
    roster, in_json = await run_in_threadpool(lambda: _parse(path.read_bytes()))
    return roster, fields | in_json


def _parse(raw: bytes) -> tuple[Roster, dict[str, Any]]:
    posted = validate(AllocationRequest, parse_json(raw))
    json.loads(raw, object_pairs_hook=_refuse_repeats)
    return posted.clusters, posted.model_dump(exclude={"clusters"}, exclude_unset=True, exclude_none=True)


def _refuse_repeats(pairs: list[tuple[str, object]]) -> None:
    """JSON keeps the last of two equal names, which would leave a cluster's units out without a word."""
    for name, count in Counter(name for name, _ in pairs).items():
        if count > 1:
            raise Invalid(f"{name!r} is named {count} times. Give each name once.", "clusters")


def _merged(
    defaults: dict[str, Any], in_body: dict[str, Any], in_address: dict[str, Any]
) -> AllocationOptions:
    options = validate(AllocationOptions, defaults | in_address | in_body)
    for name, value in in_address.items():
        if getattr(options, name) != value:
            raise Invalid(f"{name} differs between the address and the body. Give it once.", name)
    return options
