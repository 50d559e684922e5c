from typing import Annotated

from fastapi import Query

from app.base.db.paging import Page
from app.base.periodic import Periodic
from app.base.runtime import Runtime
from app.base.web.route import Caller, UseRuntime, allow, api_router
from app.experiments.schemas import ExperimentPaging
from app.studies import adaptive, service, staged, view
from app.studies.replies import RecordedStep, Study, StudySummary, ValidationPlan
from app.studies.schemas import (
    DecideRequest,
    MainRequest,
    PhaseRequest,
    RuleRequest,
    ShipRequest,
    StoredPlanRequest,
    StudyRequest,
    TuneRequest,
    ValidationPlanRequest,
    ValidationRequest,
)
from app.studies.tasks import HANDLERS
from mixwell.api.plan import StudyPlan

__all__ = ["HANDLERS", "background", "router"]

router = api_router("Studies")


def background(runtime: Runtime) -> Periodic:
    seconds = runtime.settings.study_step_seconds
    return runtime.leader.periodic("studies", seconds, lambda: adaptive.advance_all(runtime))


@router.post("/studies", status_code=201, openapi_extra=allow("analyst"))
def create_study(body: StudyRequest, runtime: UseRuntime, caller: Caller) -> Study:
    """Reserves separate traffic for each phase. The key serves control until the study starts."""
    return service.create(runtime, caller, body)


@router.post("/studies/plan", openapi_extra=allow("analyst"))
def plan_study(body: StoredPlanRequest, runtime: UseRuntime) -> StudyPlan:
    """The traffic and the days of an adaptive study, a staged one and a plain test. It takes some seconds."""
    return service.plan(runtime, body)


@router.get("/studies", openapi_extra=allow("read"))
def list_studies(paging: Annotated[ExperimentPaging, Query()], runtime: UseRuntime) -> Page[StudySummary]:
    with runtime.db.read() as conn:
        return view.list_studies(conn, paging, paging.archived)


@router.get("/studies/{key}", openapi_extra=allow("read"))
def get_study(key: str, runtime: UseRuntime) -> Study:
    """Where the study stands, what to do next, and who did what."""
    with runtime.db.read() as conn:
        return view.get(conn, key)


@router.delete("/studies/{key}", status_code=204, openapi_extra=allow("analyst"))
def delete_study(key: str, runtime: UseRuntime) -> None:
    """Deletes a draft, which frees its key and its traffic."""
    service.delete(runtime, key)


@router.post("/studies/{key}/start", openapi_extra=allow("analyst"))
def start_study(key: str, runtime: UseRuntime, caller: Caller) -> Study:
    """Starts an adaptive study, which then moves on by itself; or resumes it after a pause."""
    return adaptive.start(runtime, caller, key)


@router.post("/studies/{key}/advance", status_code=202, openapi_extra=allow("analyst"))
def advance_study(key: str, runtime: UseRuntime, caller: Caller) -> Study:
    """Takes at once any step of an adaptive study that is due, in the job `job_id`."""
    return adaptive.advance(runtime, caller, key)


@router.get("/studies/{key}/steps", openapi_extra=allow("analyst"))
def get_study_steps(key: str, runtime: UseRuntime) -> list[RecordedStep]:
    """The inputs and the answer of each step of an adaptive study, and whether it can be recomputed."""
    return runtime.pool.call(adaptive.recompute, runtime.db, key)


@router.post("/studies/{key}/pilot", openapi_extra=allow("analyst"))
def start_pilot(key: str, runtime: UseRuntime, caller: Caller, body: PhaseRequest | None = None) -> Study:
    """Starts the pilot on live traffic, or takes an upload as the pilot."""
    return staged.start_pilot(runtime, caller, key, body or PhaseRequest())


@router.post("/studies/{key}/tune", status_code=202, openapi_extra=allow("analyst"))
def tune_study(key: str, runtime: UseRuntime, caller: Caller, body: TuneRequest | None = None) -> Study:
    """Tunes on the pilot so far, in the job `job_id`. It can be repeated until the main run starts."""
    return staged.tune(runtime, caller, key, body or TuneRequest())


@router.put("/studies/{key}/rule", openapi_extra=allow("analyst"))
def set_rule(key: str, body: RuleRequest, runtime: UseRuntime, caller: Caller) -> Study:
    """States the decision rule. It cannot change once the main run or an adaptive study has started."""
    return service.set_rule(runtime, caller, key, body)


@router.post("/studies/{key}/main", openapi_extra=allow("analyst"))
def start_main_run(key: str, runtime: UseRuntime, caller: Caller, body: MainRequest | None = None) -> Study:
    """Fixes the rule, ends the pilot, and starts the main run on fresh clusters."""
    return staged.start_main(runtime, caller, key, body or MainRequest())


@router.post("/studies/{key}/decide", status_code=202, openapi_extra=allow("analyst"))
def decide_study(key: str, runtime: UseRuntime, caller: Caller, body: DecideRequest | None = None) -> Study:
    """Decides the main run or the validation, once, on its planned clusters, in the job `job_id`."""
    return staged.decide(runtime, caller, key, body or DecideRequest())


@router.post("/studies/{key}/validation-plan", openapi_extra=allow("analyst"))
def plan_validation(
    key: str, runtime: UseRuntime, body: ValidationPlanRequest | None = None
) -> ValidationPlan:
    """The arms, size and design that a validation would have. The study does not change."""
    return staged.plan_validation(runtime, key, body or ValidationPlanRequest())


@router.post("/studies/{key}/validation", openapi_extra=allow("analyst"))
def start_validation(
    key: str, runtime: UseRuntime, caller: Caller, body: ValidationRequest | None = None
) -> Study:
    """Tries the finalists against control, cluster-uniform, on fresh clusters, at a size set by power."""
    return staged.start_validation(runtime, caller, key, body or ValidationRequest())


@router.post("/studies/{key}/ship", openapi_extra=allow("analyst"))
def ship_winner(key: str, runtime: UseRuntime, caller: Caller, body: ShipRequest | None = None) -> Study:
    """Ends the study and serves the winner to its audience. Ship control later to roll back."""
    return service.ship(runtime, caller, key, body or ShipRequest())


@router.post("/studies/{key}/stop", openapi_extra=allow("analyst"))
def stop_study(key: str, runtime: UseRuntime, caller: Caller) -> Study:
    """Ends the study and serves control. A phase with no decision yet makes no claim."""
    return service.stop(runtime, caller, key)


@router.post("/studies/{key}/archive", openapi_extra=allow("analyst"))
def archive_study(key: str, runtime: UseRuntime, caller: Caller) -> Study:
    """Takes a finished study off the lists. Its record stays, and so does the arm that it shipped."""
    return service.archive(runtime, caller, key)


@router.post("/studies/{key}/unarchive", openapi_extra=allow("analyst"))
def unarchive_study(key: str, runtime: UseRuntime, caller: Caller) -> Study:
    return service.archive(runtime, caller, key, archived=False)
