from typing import Annotated

from fastapi import Query

from app.base.db.paging import Page, Paging
from app.base.web.route import Caller, UseRuntime, allow, api_router
from app.studies import service, view
from app.studies.replies import Study, StudySummary, ValidationPlan
from app.studies.schemas import (
    DecideRequest,
    MainRequest,
    PhaseRequest,
    RuleRequest,
    ShipRequest,
    StudyRequest,
    TuneRequest,
    ValidationPlanRequest,
    ValidationRequest,
)
from app.studies.tasks import HANDLERS
from mixwell.api.power import PowerReply, PowerRequest, solve

__all__ = ["HANDLERS", "router"]

router = api_router("Studies")


@router.post("/studies", status_code=201, openapi_extra=allow("analyst"))
def create_study(body: StudyRequest, runtime: UseRuntime, caller: Caller) -> Study:
    """Reserves separate traffic for each phase. The key serves control until the pilot starts."""
    return service.create(runtime, caller, body)


@router.get("/studies", openapi_extra=allow("read"))
def list_studies(paging: Annotated[Paging, Query()], runtime: UseRuntime) -> Page[StudySummary]:
    with runtime.db.read() as conn:
        return view.list_studies(conn, paging)


@router.get("/studies/{key}", openapi_extra=allow("read"))
def get_study(key: str, runtime: UseRuntime) -> Study:
    """Where the study stands, what to do next, and who did what."""
    with runtime.db.read() as conn:
        return view.get(conn, key)


@router.post("/studies/{key}/pilot", openapi_extra=allow("analyst"))
def start_pilot(key: str, runtime: UseRuntime, caller: Caller, body: PhaseRequest | None = None) -> Study:
    """Starts the pilot on live traffic, or takes an upload as the pilot."""
    return service.start_pilot(runtime, caller, key, body or PhaseRequest())


@router.post("/studies/{key}/tune", status_code=202, openapi_extra=allow("analyst"))
def tune_study(key: str, runtime: UseRuntime, caller: Caller, body: TuneRequest | None = None) -> Study:
    """Tunes on the pilot so far, in the job `job_id`. It can be repeated until the main run starts."""
    return service.tune(runtime, caller, key, body or TuneRequest())


@router.put("/studies/{key}/rule", openapi_extra=allow("analyst"))
def set_rule(key: str, body: RuleRequest, runtime: UseRuntime, caller: Caller) -> Study:
    """States the decision rule. It cannot change once the main run has started."""
    return service.set_rule(runtime, caller, key, body)


@router.post("/studies/{key}/main", openapi_extra=allow("analyst"))
def start_main_run(key: str, runtime: UseRuntime, caller: Caller, body: MainRequest | None = None) -> Study:
    """Fixes the rule, ends the pilot, and starts the main run on fresh clusters."""
    return service.start_main(runtime, caller, key, body or MainRequest())


@router.post("/studies/{key}/decide", status_code=202, openapi_extra=allow("analyst"))
def decide_study(key: str, runtime: UseRuntime, caller: Caller, body: DecideRequest | None = None) -> Study:
    """Decides the main run or the validation, once, on its planned clusters, in the job `job_id`."""
    return service.decide(runtime, caller, key, body or DecideRequest())


@router.post("/studies/{key}/validation-plan", openapi_extra=allow("analyst"))
def plan_validation(
    key: str, runtime: UseRuntime, body: ValidationPlanRequest | None = None
) -> ValidationPlan:
    """The arms, size and design that a validation would have. The study does not change."""
    return service.plan_validation(runtime, key, body or ValidationPlanRequest())


@router.post("/studies/{key}/validation", openapi_extra=allow("analyst"))
def start_validation(
    key: str, runtime: UseRuntime, caller: Caller, body: ValidationRequest | None = None
) -> Study:
    """Tries the finalists against control, cluster-uniform, on fresh clusters, at a size set by power."""
    return service.start_validation(runtime, caller, key, body or ValidationRequest())


@router.post("/studies/{key}/ship", openapi_extra=allow("analyst"))
def ship_winner(key: str, runtime: UseRuntime, caller: Caller, body: ShipRequest | None = None) -> Study:
    """Ends the study and serves the winner to everyone. Ship control later to roll back."""
    return service.ship(runtime, caller, key, body or ShipRequest())


@router.post("/studies/{key}/stop", openapi_extra=allow("analyst"))
def stop_study(key: str, runtime: UseRuntime, caller: Caller) -> Study:
    """Ends the study and serves control. A phase with no decision yet makes no claim."""
    return service.stop(runtime, caller, key)


@router.post("/power", openapi_extra=allow("analyst"))
def solve_power(body: PowerRequest, runtime: UseRuntime) -> PowerReply:
    """The clusters, the power or the smallest detectable effect of a cluster-uniform experiment."""
    return runtime.pool.call(solve, body)
