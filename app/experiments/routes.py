from typing import Annotated

from fastapi import Query

from app.base.db.paging import Page, Paging
from app.base.web.route import UseRuntime, allow, api_router
from app.experiments import service
from app.experiments.schemas import ExperimentChange, ExperimentReply, ExperimentRequest, StopRequest

router = api_router("Experiments")


@router.post("/experiments", status_code=201, openapi_extra=allow("analyst"))
def create_experiment(body: ExperimentRequest, runtime: UseRuntime) -> ExperimentReply:
    """Makes a draft, which holds its traffic in its layer from now on."""
    with runtime.db.write() as conn:
        return service.create(conn, body)


@router.get("/experiments", openapi_extra=allow("read"))
def list_experiments(paging: Annotated[Paging, Query()], runtime: UseRuntime) -> Page[ExperimentReply]:
    with runtime.db.read() as conn:
        return service.list_experiments(conn, paging)


@router.get("/experiments/{key}", openapi_extra=allow("read"))
def get_experiment(key: str, runtime: UseRuntime) -> ExperimentReply:
    with runtime.db.read() as conn:
        return service.get(conn, key)


@router.patch("/experiments/{key}", openapi_extra=allow("analyst"))
def ramp_experiment(key: str, body: ExperimentChange, runtime: UseRuntime) -> ExperimentReply:
    """No enrolled unit changes arm, and a ramp down and up again brings back the same clusters."""
    with runtime.db.write() as conn:
        return service.amend(conn, key, body)


@router.post("/experiments/{key}/start", openapi_extra=allow("analyst"))
def start_experiment(key: str, runtime: UseRuntime) -> ExperimentReply:
    """Starts a draft, or resumes after a pause."""
    with runtime.db.write() as conn:
        return service.start(conn, key)


@router.post("/experiments/{key}/pause", openapi_extra=allow("analyst"))
def pause_experiment(key: str, runtime: UseRuntime) -> ExperimentReply:
    """Everyone gets control until it is started again."""
    with runtime.db.write() as conn:
        return service.pause(conn, key)


@router.post("/experiments/{key}/stop", openapi_extra=allow("analyst"))
def stop_experiment(key: str, runtime: UseRuntime, body: StopRequest | None = None) -> ExperimentReply:
    """Enrolment ends for good. Call it again to ship an arm later, or to change the one shipped."""
    with runtime.db.write() as conn:
        return service.stop(conn, key, body.serve if body else None)
