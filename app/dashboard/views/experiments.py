"""An experiment: its controls, its traffic and its latest results."""

import json

from fastapi import Response
from sqlalchemy import Connection

from app.analysis.datasets import sources
from app.analysis.datasets.logs.mirror import Activity
from app.analysis.live import results
from app.analysis.live.history import ResultHistory, history
from app.base.db.paging import Paging
from app.base.web.route import allow
from app.dashboard import charts, experiment_fields, fields, standing
from app.dashboard.findings import Findings
from app.dashboard.forms import Form
from app.dashboard.route import UseVisit, page_router
from app.dashboard.scorecard import Scorecard
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.templating import address
from app.dashboard.views.datasets import job_actions, pilots_for
from app.dashboard.views.lists import describe_design
from app.dashboard.views.metrics import metric_names
from app.dashboard.visit import Action, Visit
from app.experiments import service
from app.experiments.designs import service as designs
from app.experiments.schemas import (
    ExperimentChange,
    ExperimentReply,
    ExperimentRequest,
    OverridesRequest,
    StopRequest,
)
from mixwell.api.schema import validate
from mixwell.errors import Invalid
from mixwell.method.metric import as_metric

router = page_router()

# The view that holds each form, to show a refused one.
_VIEW_OF = dict.fromkeys(("details", "audience", "overrides", "source", "delete"), "setup") | dict.fromkeys(
    ("tune", "analyse"), "diagnostics"
)


@router.get("/new/experiment", openapi_extra=allow("analyst"))
def new_experiment_page(visit: UseVisit) -> Response:
    with visit.runtime.db.read() as conn:
        named = visit.query("design_id")
        offered = [designs.describe(designs.get(conn, named))] if named else []
        recent = offered or designs.list_designs(conn, Paging(limit=100)).items
        metrics = metric_names(conn)
    choices = [(design.id, describe_design(design, visit.terms)) for design in recent]
    saved = Form(visit.request.query_params.multi_items())
    return visit.page("new_experiment.html", designs=choices, metrics=metrics, saved=saved)


@router.post("/new/experiment", openapi_extra=allow("analyst"))
def create_experiment(visit: UseVisit) -> Response:
    def create(form: Form) -> str:
        body = {"key": form.key(), "design_id": form.required("design_id"), "traffic": _traffic(form)}
        with visit.runtime.db.write() as conn:
            body |= fields.serving(form) | experiment_fields.details(conn, form)
            return address("experiments", service.create(conn, validate(ExperimentRequest, body)).key)

    return visit.act({"create": create}, lambda: new_experiment_page(visit))


@router.get("/experiments/{key}", openapi_extra=allow("read"))
def experiment_page(key: str, visit: UseVisit) -> Response:
    runtime, view = visit.runtime, _VIEW_OF.get(visit.form.action) or visit.query("view")
    with runtime.db.read() as conn:
        experiment = visit.see(service.get(conn, key))
        if experiment.phase == "adaptive":  # its rounds have different shares, so only its study can read it
            return visit.redirect(address("studies", experiment.serving_key))
        names = sources.outline(conn, sources.Source(experiment=experiment.key))
        activity, past = sources.activity(conn, key), history(conn, key)
        saved = experiment_fields.saved_setup(conn, experiment)
        metrics = list(dict.fromkeys([*metric_names(conn), *names.metrics]))
    t = visit.use_terms(experiment.terms)
    segment = visit.query("segment") if visit.query("segment") in names.segments else None
    latest = visit.see(results.latest(runtime, experiment.key, segment))
    # The whole's figures stay up while a segment's first analysis is computed.
    shown = visit.see(results.latest(runtime, experiment.key)) if segment and not latest.analysis else latest
    since = experiment.started_at if experiment.status == "running" else None
    pace = standing.Pace(shown.clusters, experiment.planned_clusters, since, experiment.settle_seconds)
    card = live_scorecard(visit, experiment, shown)
    findings = card and Findings.of(card, visit.query)
    metric = findings.metric if findings else None
    return visit.page(
        "experiment.html",
        [
            *(findings.sheets if findings else ()),
            _exposures(activity, experiment.arms),
            _history(past, metric),
        ],
        view=view if view in ("setup", "diagnostics") else None,
        experiment=experiment,
        names=names,
        metrics=metrics,
        saved=saved,
        segment=segment,
        latest=shown,
        segment_trouble=latest.unavailable if latest is not shown else None,
        card=card,
        standing=standing.of_experiment(experiment, card, pace, t),
        findings=findings,
        activity=activity,
        over_time=charts.over_time(past, metric, experiment.arms),
        exposures=charts.exposures(activity, experiment.arms, t) if activity and activity.counts else None,
        pilots=pilots_for(visit, experiment.arms, experiment.key) if view == "diagnostics" else [],
        configs={arm: json.dumps(config, ensure_ascii=False) for arm, config in experiment.configs.items()},
        warehouses=list(runtime.settings.warehouses),
    )


@router.post("/experiments/{key}", openapi_extra=allow("analyst"))
def act_on_experiment(key: str, visit: UseVisit) -> Response:
    def amend(conn: Connection, **changes: object) -> None:
        change = validate(ExperimentChange, changes)
        service.check_source(change.source, visit.runtime.settings)
        service.amend(conn, key, change)

    def details(conn: Connection, form: Form) -> None:
        known = experiment_fields.named_metrics(service.get(conn, key))
        amend(conn, **experiment_fields.details(conn, form, known))

    def delete(form: Form) -> str:
        form.confirm()
        with visit.runtime.db.write() as conn:
            service.delete_draft(conn, key)
        return "/experiments"

    actions = {
        "start": visit.writes(lambda conn, _: service.start(conn, key)),
        "ramp": visit.writes(lambda conn, form: service.ramp(conn, key, _traffic(form))),
        "stop": visit.writes(lambda conn, form: _stop(conn, key, form)),
        "details": visit.writes(details),
        "audience": visit.writes(lambda conn, form: amend(conn, audience=experiment_fields.condition(form))),
        "source": visit.writes(lambda conn, form: amend(conn, source=experiment_fields.source(form))),
        "archive": visit.writes(lambda conn, _: service.archive(conn, key)),
        "unarchive": visit.writes(lambda conn, _: service.archive(conn, key, archived=False)),
        "delete": delete,
    }
    actions |= serving_actions(visit, key) | job_actions(visit.runtime, {"experiment": key})
    return visit.act(actions, lambda: experiment_page(key, visit))


def serving_actions(visit: Visit, key: str) -> dict[str, Action]:
    """What can be done to the key of an experiment or of a study."""

    def override(conn: Connection, form: Form) -> None:
        clusters = experiment_fields.overrides(form, service.get(conn, key).arms)
        service.set_overrides(conn, key, validate(OverridesRequest, {"clusters": clusters}).clusters)

    return {
        "pause": visit.writes(lambda conn, _: service.pause(conn, key, by=visit.caller.name)),
        "overrides": visit.writes(override),
    }


def live_scorecard(visit: Visit, experiment: ExperimentReply, latest: results.Results) -> Scorecard | None:
    """Intervals stay always-valid after it stops, since the results may be why it stopped then."""
    if latest.analysis is None or not latest.analysis.metrics:
        return None
    order = [as_metric(metric).name for metric in experiment.metrics]
    return Scorecard(latest.analysis, visit.terms, order, always_valid=True, guardrails=latest.guardrails)


def _stop(conn: Connection, key: str, form: Form) -> None:
    when, arm = experiment_fields.condition(form, "when"), form.exact("serve_where.arm")
    if (when is None) != (arm is None):
        raise Invalid("Give both the arm and who gets it, or neither.", "serve_where.arm")
    serve, where = form.exact("serve"), [{"when": when, "arm": arm}] if when else []
    experiment = service.get(conn, key)
    if experiment.audience and serve not in (None, experiment.arms[0]) and not form.typed("beyond_audience"):
        serve, where = None, [*where, {"when": experiment.audience, "arm": serve}]
    request = validate(StopRequest, {"serve": serve, "serve_where": where or None})
    form.confirm()
    service.stop(conn, key, request.serve, serve_where=request.serve_where)


def _traffic(form: Form) -> float:
    traffic = form.fraction("traffic")
    if traffic is None:
        raise Invalid("Give a percentage from 0 to 100.", "traffic")
    return traffic


def _history(past: ResultHistory, metric: str | None) -> Sheet:
    columns = [
        SheetColumn("at", "When", "time"),
        SheetColumn("arm", "Arm"),
        SheetColumn("estimate", "Effect", "number"),
        SheetColumn("low", "From", "number"),
        SheetColumn("high", "To", "number"),
    ]
    rows = [
        (point.at, e.arm, e.estimate, *(e.always_valid or (None, None)))
        for point in reversed(past.points)
        for e in point.effects
        if e.metric == metric
    ]
    return Sheet("history", "The effects over time", columns, rows)


def _exposures(activity: Activity | None, arms: list[str]) -> Sheet:
    columns = [SheetColumn("from", "From", "time"), SheetColumn("all_arms", "All arms", "count")]
    columns += [SheetColumn(arm, arm, "count") for arm in arms]
    periods = zip(activity.starts, activity.counts, strict=True) if activity else ()
    return Sheet(
        "exposures", "Exposures over time", columns, [(start, sum(row), *row) for start, row in periods]
    )
