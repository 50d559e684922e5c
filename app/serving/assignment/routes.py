from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response

from app.base.web.caching import NOT_MODIFIED, conditional
from app.base.web.route import Route, allow
from app.experiments.schemas import SnapshotReply
from app.experiments.snapshots import Snapshot
from app.serving.assignment.schemas import AssignManyReply, AssignManyRequest, AssignReply, AssignRequest
from app.serving.assignment.service import Assigner


class AssignmentRoute(Route):
    """A NaN or broken text among a cluster's attributes must not cost its caller the arms."""

    checks_json = False


router = APIRouter(prefix="/v1", tags=["Assignment"], route_class=AssignmentRoute)


async def _assigner(request: Request) -> Assigner:
    assigner: Assigner = request.app.state.assigner
    return assigner


UseAssigner = Annotated[Assigner, Depends(_assigner)]


async def _snapshot(key: str, request: Request, assigner: UseAssigner) -> Snapshot:
    """Units are counted here, before they are validated, so that millions are refused at once."""
    snapshot, body = await assigner.snapshots.current(key), await request.json()
    clusters = body.get("clusters", [body]) if isinstance(body, dict) else None
    if isinstance(clusters, list):
        lists = (cluster.get("unit_ids") for cluster in clusters if isinstance(cluster, dict))
        assigner.check_size(snapshot, sum(len(units) for units in lists if isinstance(units, list)))
    return snapshot


UseSnapshot = Annotated[Snapshot, Depends(_snapshot)]


@router.post("/experiments/{key}/assign", response_model=AssignReply, openapi_extra=allow("assign"))
async def assign(snapshot: UseSnapshot, body: AssignRequest, assigner: UseAssigner) -> Response:
    """The arms come back even when the log cannot be written; `logged` then says so."""
    reply = await assigner.assign(snapshot, body)
    return Response(reply, media_type="application/json")


@router.post("/experiments/{key}/assign-many", response_model=AssignManyReply, openapi_extra=allow("assign"))
async def assign_many(snapshot: UseSnapshot, body: AssignManyRequest, assigner: UseAssigner) -> Response:
    """Many clusters at once, logged in one commit."""
    reply = await assigner.assign_many(snapshot, body)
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
