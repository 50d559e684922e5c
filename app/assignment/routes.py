from typing import Annotated

from fastapi import Depends, Request, Response

from app.assignment.schemas import AssignManyReply, AssignManyRequest, AssignReply, AssignRequest
from app.assignment.service import Assigner
from app.experiments.schemas import SnapshotReply
from app.web.caching import NOT_MODIFIED, conditional
from app.web.route import allow, api_router

router = api_router("Assignment")


async def _assigner(request: Request) -> Assigner:
    assigner: Assigner = request.app.state.assigner
    return assigner


UseAssigner = Annotated[Assigner, Depends(_assigner)]


@router.post("/experiments/{key}/assign", response_model=AssignReply, openapi_extra=allow("assign"))
async def assign(key: str, body: AssignRequest, assigner: UseAssigner) -> Response:
    """The arms come back even when the log cannot be written; `logged` then says so."""
    reply = await assigner.assign(await assigner.snapshots.current(key), body)
    return Response(reply, media_type="application/json")


@router.post("/experiments/{key}/assign-many", response_model=AssignManyReply, openapi_extra=allow("assign"))
async def assign_many(key: str, body: AssignManyRequest, assigner: UseAssigner) -> Response:
    """Many clusters at once, logged in one commit."""
    reply = await assigner.assign_many(await assigner.snapshots.current(key), body)
    return Response(reply, media_type="application/json")


@router.get(
    "/experiments/{key}/snapshot",
    response_model=SnapshotReply,
    responses=NOT_MODIFIED,
    openapi_extra=allow("assign"),
)
async def get_snapshot(key: str, request: Request, assigner: UseAssigner) -> Response:
    """For assigning in process. It holds the salts."""
    snapshot = await assigner.snapshots.current(key)
    # The salt tells apart experiments that have had the same key in different databases.
    return conditional(request, f'"{snapshot.revision}-{snapshot.salt[:8]}"', snapshot.document)
