from typing import Annotated

from fastapi import Query

from app.base.db.paging import Page
from app.base.web.route import Caller, UseRuntime, allow, api_router
from app.experiments import service
from app.experiments.schemas import (
    ExperimentChange,
    ExperimentPaging,
    ExperimentReply,
    ExperimentRequest,
    OverridesRequest,
    StopRequest,
)

router = api_router("Experiments")


@router.post("/experiments", status_code=201, openapi_extra=allow("analyst"))
def create_experiment(body: ExperimentRequest, runtime: UseRuntime) -> ExperimentReply:
    """Makes a draft, which holds its traffic in its layer from now on."""
    service.check_source(body.source, runtime.settings)
    with runtime.db.write() as conn:
        return service.create(conn, body)


@router.get("/experiments", openapi_extra=allow("read"))
def list_experiments(
    paging: Annotated[ExperimentPaging, Query()], runtime: UseRuntime
) -> Page[ExperimentReply]:
    with runtime.db.read() as conn:
        return service.list_experiments(conn, paging, paging.archived)


@router.get("/experiments/{key}", openapi_extra=allow("read"))
def get_experiment(key: str, runtime: UseRuntime) -> ExperimentReply:
    with runtime.db.read() as conn:
        return service.get(conn, key)


@router.patch("/experiments/{key}", openapi_extra=allow("analyst"))
def ramp_experiment(key: str, body: ExperimentChange, runtime: UseRuntime) -> ExperimentReply:
    """No enrolled unit changes arm, and a ramp down and up again brings back the same clusters."""
    service.check_source(body.source, runtime.settings)
    with runtime.db.write() as conn:
        return service.amend(conn, key, body)


@router.post("/experiments/{key}/start", openapi_extra=allow("analyst"))
def start_experiment(key: str, runtime: UseRuntime) -> ExperimentReply:
    """Starts a draft, or resumes after a pause."""
    with runtime.db.write() as conn:
        return service.start(conn, key)


@router.post("/experiments/{key}/pause", openapi_extra=allow("analyst"))
def pause_experiment(key: str, caller: Caller, runtime: UseRuntime) -> ExperimentReply:
    """Everyone gets control until it is started again."""
    with runtime.db.write() as conn:
        return service.pause(conn, key, by=caller.name or caller.key_id)


@router.post("/experiments/{key}/stop", openapi_extra=allow("analyst"))
def stop_experiment(key: str, runtime: UseRuntime, body: StopRequest | None = None) -> ExperimentReply:
    """Enrolment ends for good. Call it again to ship an arm later, or to change the one shipped."""
    body = body or StopRequest()
    with runtime.db.write() as conn:
        return service.stop(conn, key, body.serve, serve_where=body.serve_where)


@router.put("/experiments/{key}/overrides", openapi_extra=allow("analyst"))
def put_overrides(key: str, body: OverridesRequest, runtime: UseRuntime) -> ExperimentReply:
    """Forces clusters into an arm, in a draft and while running. They never count in results."""
    with runtime.db.write() as conn:
        return service.set_overrides(conn, key, body.clusters)


@router.post("/experiments/{key}/archive", openapi_extra=allow("analyst"))
def archive_experiment(key: str, runtime: UseRuntime) -> ExperimentReply:
    """Takes a stopped experiment off the lists. Its results stay, and so does the arm that it shipped."""
    with runtime.db.write() as conn:
        return service.archive(conn, key)


@router.post("/experiments/{key}/unarchive", openapi_extra=allow("analyst"))
def unarchive_experiment(key: str, runtime: UseRuntime) -> ExperimentReply:
    with runtime.db.write() as conn:
        return service.archive(conn, key, archived=False)


@router.delete("/experiments/{key}", status_code=204, openapi_extra=allow("analyst"))
def delete_experiment(key: str, runtime: UseRuntime) -> None:
    """Deletes a draft, which frees its key and its traffic."""
    with runtime.db.write() as conn:
        service.delete_draft(conn, key)
