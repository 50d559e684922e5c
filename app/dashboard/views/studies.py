"""A study: where it stands, a form for each step that can be taken, and its report."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from fastapi import Response
from sqlalchemy import Connection

from app.analysis.datasets.sources import Outline, Source, outline
from app.analysis.live import results
from app.analysis.suggestions import service as suggestions
from app.base.db.columns import now
from app.base.jobs import service as jobs
from app.base.web.route import allow
from app.dashboard import experiment_fields, race, study_fields, verdicts
from app.dashboard.findings import Findings
from app.dashboard.forms import Form, given
from app.dashboard.route import UseVisit, page_router
from app.dashboard.scorecard import Scorecard
from app.dashboard.sheets import Sheet
from app.dashboard.study_standing import of_study
from app.dashboard.templating import address
from app.dashboard.trade_off import TradeOff
from app.dashboard.views.datasets import datasets_with
from app.dashboard.views.experiments import live_scorecard, serving_actions
from app.dashboard.views.metrics import metric_names
from app.dashboard.visit import Action, Visit, download
from app.experiments import service as experiments
from app.studies import adaptive, service, staged, view
from app.studies.replies import Study, ValidationPlan
from app.studies.schemas import DecideRequest, PhaseRequest, RuleRequest
from mixwell.api.schema import validate
from mixwell.api.tuning_schemas import TuningResult
from mixwell.errors import MixwellError, NotFound

router = page_router()


@router.get("/new/study", openapi_extra=allow("analyst"))
def new_study_page(visit: UseVisit) -> Response:
    saved = Form(visit.request.query_params.multi_items())
    with visit.runtime.db.read() as conn:
        metrics = metric_names(conn)
        if job_id := visit.query("suggestion"):
            job = jobs.get(conn, job_id)
            if job.kind != suggestions.KIND or job.result is None:
                raise NotFound("That job has no suggestions.")
            saved = study_fields.from_suggestions(job)
    mode = visit.form.typed("mode", "staged") if visit.form.action else visit.query("mode")
    return visit.page("new_study.html", adaptive=mode != "staged", metrics=metrics, saved=saved)


@router.post("/new/study", openapi_extra=allow("analyst"))
def create_study(visit: UseVisit) -> Response:
    def create(form: Form) -> str:
        try:
            key = service.create(visit.runtime, visit.caller, study_fields.study(form)).key
        except MixwellError as error:
            error.field = error.field and error.field.removeprefix("rule.")
            raise
        if form.typed("start"):
            adaptive.start(visit.runtime, visit.caller, key)
        return address("studies", key)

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

    def rule(form: Form) -> RuleRequest:
        study = view.read(visit.runtime, key)
        return study_fields.rule(form, study.mode == "adaptive", study.rule)

    def delete(form: Form) -> str:
        form.confirm()
        service.delete(visit.runtime, key)
        return "/studies"

    if visit.form.action == "validation" and visit.form.typed("check"):
        return _page(visit, key, _plan(visit, key))
    actions: dict[str, Action] = {
        "pilot": step(
            staged.start_pilot, lambda f: validate(PhaseRequest, given(dataset_id=f.text("dataset_id")))
        ),
        "tune": step(staged.tune, study_fields.tune),
        "rule": step(service.set_rule, rule),
        "start": step(adaptive.start, None),
        "main": step(staged.start_main, study_fields.main, final=True),
        "decide": step(
            staged.decide,
            lambda f: DecideRequest(accept_missing=bool(f.typed("accept_missing"))),
            final=True,
        ),
        "validation": step(staged.start_validation, study_fields.validation, final=True),
        "ship": step(service.ship, study_fields.ship, final=True),
        "stop": step(service.stop, None, final=True),
        "resume": visit.writes(lambda conn, _: experiments.start(conn, key)),
        "archive": step(service.archive, lambda _: True),
        "unarchive": step(service.archive, lambda _: False),
        "delete": delete,
    }
    return visit.act(serving_actions(visit, key) | actions, lambda: _page(visit, key))


@router.get("/studies/{key}/report", openapi_extra=allow("read"))
def report_page(key: str, visit: UseVisit) -> Response:
    study = visit.see(view.read(visit.runtime, key))
    sheets, context = _common(visit, study)
    if visit.query("save"):
        named = {sheet.name: sheet for sheet in sheets}
        page = visit.render("report.html", standalone=True, sheets=named, made=now(), **context)
        return download(page, f"{study.key}-report.html", "text/html")
    return visit.page("report.html", sheets, made=now(), **context)


def _page(visit: Visit, key: str, plan: ValidationPlan | None = None) -> Response:
    with visit.runtime.db.read() as conn:
        study = verdicts.rule_first(visit.see(view.get(conn, key)))
        served = visit.see(experiments.get(conn, key))
        job = jobs.get(conn, study.job_id) if study.job_id and study.stage in ("tuning", "deciding") else None
        names = _pilot_names(conn, study)
        metrics = [*(names.metrics if names else ()), *metric_names(conn)]
        overrides = experiment_fields.saved_setup(conn, served)
    visit.use_terms(study.terms)
    is_live = study.stage in ("pilot", "main", "validation") and served.phase == study.stage
    latest = visit.see(results.latest(visit.runtime, served.key)) if is_live and served.started_at else None
    live = live_scorecard(visit, served, latest) if latest else None
    sheets, context = _common(visit, study, live)
    return visit.page(
        "study.html",
        [*sheets, *(Findings.of(live, visit.query).sheets if live else ())],
        **context,
        served=served,
        live=live,
        job=job,
        plan=plan,
        metrics=list(dict.fromkeys([*([study.rule.metric] if study.rule else ()), *metrics])),
        segments=names.segments if names else (),
        uploads=datasets_with(visit, study.arms, study.stage == "decided") if study.mode == "staged" else [],
        saved_rule=study.rule and study_fields.saved_rule(study.rule),
        saved_overrides=overrides,
    )


def _common(visit: Visit, study: Study, live: Scorecard | None = None) -> tuple[list[Sheet], dict[str, Any]]:
    """What the study's page and its report both show."""
    t, decided, trade_off = visit.use_terms(study.terms), verdicts.verdicts(study), None
    with suppress(NotFound), visit.runtime.db.read() as conn:
        if study.tuning and (result := jobs.get(conn, study.tuning.job_id).result):
            trade_off = TradeOff(TuningResult.model_validate(visit.see(result)), t)
    running = race.Race(study, study.progress, t) if study.progress else None
    sheets = [verdicts.history(study), verdicts.phases(study, t), race.rounds_sheet(study, t)]
    sheets += [part.sheet for part in (*decided, running) if part]
    sheets += trade_off.sheets if trade_off else ()
    return sheets, {
        "study": study,
        "standing": of_study(study, live, t),
        "verdicts": decided,
        "trade_off": trade_off,
        "race": running,
        "traffic": race.shades(study) if len(study.rounds) > 1 else None,
        "milestones": verdicts.milestones(study, t),
    }


def _pilot_names(conn: Connection, study: Study) -> Outline | None:
    pilot = study.phases[0]
    if study.mode == "adaptive" or (pilot.dataset_id is None and pilot.experiment is None):
        return None
    with suppress(NotFound):  # an uploaded pilot can be deleted
        return outline(conn, Source(dataset_id=pilot.dataset_id, experiment=pilot.experiment))
    return None


def _plan(visit: Visit, key: str) -> ValidationPlan | None:
    try:
        return staged.plan_validation(visit.runtime, key, study_fields.validation(visit.form))
    except MixwellError as error:
        visit.form.error = error
        return None
