"""A study: where it stands, a form for each step that can be taken, and its report."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fastapi import Response
from sqlalchemy import Connection

from app.analysis.datasets.sources import Outline, Source, outline
from app.base.db.columns import now
from app.base.jobs import service as jobs
from app.base.web.route import allow
from app.dashboard import study_fields, verdicts
from app.dashboard.forms import Form, given
from app.dashboard.route import UseVisit, page_router
from app.dashboard.sheets import Sheet
from app.dashboard.templating import address
from app.dashboard.trade_off import TradeOff
from app.dashboard.views.datasets import datasets_with
from app.dashboard.visit import Action, Visit, download
from app.studies import service, view
from app.studies.replies import Study, ValidationPlan
from app.studies.schemas import DecideRequest, PhaseRequest, ShipRequest
from app.studies.service import plan_validation
from mixwell.api.goals import MAX_GUARDRAILS
from mixwell.api.schema import validate
from mixwell.api.tuning_schemas import TuningResult
from mixwell.errors import MixwellError, NotFound

router = page_router()


@router.get("/new/study", openapi_extra=allow("analyst"))
def new_study_page(visit: UseVisit) -> Response:
    return visit.page("new_study.html")


@router.post("/new/study", openapi_extra=allow("analyst"))
def create_study(visit: UseVisit) -> Response:
    def create(form: Form) -> str:
        return address("studies", service.create(visit.runtime, visit.caller, study_fields.study(form)).key)

    return visit.act({"create": create}, lambda: new_study_page(visit))


@router.get("/studies/{key}", openapi_extra=allow("read"))
def study_page(key: str, visit: UseVisit) -> Response:
    return _page(visit, key)


@router.post("/studies/{key}", openapi_extra=allow("analyst"))
def act_on_study(key: str, visit: UseVisit) -> Response:
    def step(
        take: Callable[..., Study], read: Callable[[Form], object] | None, final: bool = False
    ) -> Action:
        def run(form: Form) -> None:
            request = [read(form)] if read else []
            if final:
                form.confirm()
            take(visit.runtime, visit.caller, key, *request)

        return run

    if visit.form.action == "validation" and visit.form.typed("check"):
        return _page(visit, key, _plan(visit, key))
    actions = {
        "pilot": step(
            service.start_pilot, lambda f: validate(PhaseRequest, given(dataset_id=f.text("dataset_id")))
        ),
        "tune": step(service.tune, study_fields.tune),
        "rule": step(service.set_rule, study_fields.rule),
        "main": step(service.start_main, study_fields.main, final=True),
        "decide": step(
            service.decide,
            lambda f: DecideRequest(accept_missing=bool(f.typed("accept_missing"))),
            final=True,
        ),
        "validation": step(service.start_validation, study_fields.validation, final=True),
        "ship": step(service.ship, lambda f: validate(ShipRequest, {"arm": f.exact("arm")}), final=True),
        "stop": step(service.stop, None, final=True),
    }
    return visit.act(actions, lambda: _page(visit, key))


@router.get("/studies/{key}/report", openapi_extra=allow("read"))
def report_page(key: str, visit: UseVisit) -> Response:
    with visit.runtime.db.read() as conn:
        study = view.get(conn, key)
        sheets, context = _common(conn, study)
    if visit.query("save"):
        named = {sheet.name: sheet for sheet in sheets}
        page = visit.render("report.html", standalone=True, sheets=named, made=now(), **context)
        return download(page, f"{study.key}-report.html", "text/html")
    return visit.page("report.html", sheets, made=now(), **context)


def _page(visit: Visit, key: str, plan: ValidationPlan | None = None) -> Response:
    with visit.runtime.db.read() as conn:
        study = view.get(conn, key)
        sheets, context = _common(conn, study)
        job = jobs.get(conn, study.job_id) if study.job_id and study.stage in ("tuning", "deciding") else None
        names = _pilot_names(conn, study)
    return visit.page(
        "study.html",
        sheets,
        **context,
        job=job,
        plan=plan,
        metrics=names.metrics if names else (),
        segments=names.segments if names else (),
        uploads=datasets_with(visit, study.arms, some=study.stage == "decided"),
        most_guardrails=MAX_GUARDRAILS,
    )


def _common(conn: Connection, study: Study) -> tuple[list[Sheet], dict[str, Any]]:
    """What the study's page and its report both show."""
    decided, trade_off = verdicts.verdicts(study), None
    with suppress(NotFound):
        if study.tuning and (result := jobs.get(conn, study.tuning.job_id).result):
            trade_off = TradeOff(TuningResult.model_validate(result))
    sheets = [verdicts.history(study), verdicts.phases(study), *(verdict.sheet for verdict in decided)]
    sheets += trade_off.sheets if trade_off else ()
    context = {"study": study, "verdicts": decided, "trade_off": trade_off}
    return sheets, context | {"milestones": verdicts.milestones(study), "bounds": verdicts.bounds}


def _pilot_names(conn: Connection, study: Study) -> Outline | None:
    pilot = study.phases[0]
    if pilot.dataset_id is None and pilot.experiment is None:
        return None
    with suppress(NotFound):  # an uploaded pilot can be deleted
        return outline(conn, Source(dataset_id=pilot.dataset_id, experiment=pilot.experiment))
    return None


def _plan(visit: Visit, key: str) -> ValidationPlan | None:
    try:
        return plan_validation(visit.runtime, key, study_fields.validation(visit.form))
    except MixwellError as error:
        visit.form.error = error
        return None
