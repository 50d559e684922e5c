"""An experiment: its controls, its traffic and its latest results."""

import json
from collections.abc import Callable

from fastapi import Response
from sqlalchemy import Connection

from app.analysis.datasets.sources import Source, outline
from app.analysis.live import results
from app.base.db.paging import Paging
from app.base.web.route import allow
from app.dashboard import charts, fields
from app.dashboard.activity import Activity, Counter
from app.dashboard.findings import Findings
from app.dashboard.forms import Form
from app.dashboard.route import UseVisit, page_router
from app.dashboard.sheets import Sheet, SheetColumn
from app.dashboard.templating import address
from app.dashboard.views.datasets import job_actions, pilots_for
from app.dashboard.views.lists import describe_design
from app.dashboard.visit import Action
from app.experiments import service
from app.experiments.designs import service as designs
from app.experiments.schemas import ExperimentReply, ExperimentRequest
from mixwell.api.schema import validate
from mixwell.errors import Invalid

router = page_router()

_counter = Counter()


@router.get("/new/experiment", openapi_extra=allow("analyst"))
def new_experiment_page(visit: UseVisit) -> Response:
    with visit.runtime.db.read() as conn:
        named = visit.query("design_id")
        offered = [designs.describe(designs.get(conn, named))] if named else []
        recent = offered or designs.list_designs(conn, Paging(limit=100)).items
    choices = [(design.id, describe_design(design)) for design in recent]
    return visit.page("new_experiment.html", designs=choices)


@router.post("/new/experiment", openapi_extra=allow("analyst"))
def create_experiment(visit: UseVisit) -> Response:
    def create(form: Form) -> str:
        body = {"key": form.key(), "design_id": form.required("design_id"), "traffic": _traffic(form)}
        request = validate(ExperimentRequest, body | fields.serving(form))
        with visit.runtime.db.write() as conn:
            return address("experiments", service.create(conn, request).key)

    return visit.act({"create": create}, lambda: new_experiment_page(visit))


@router.get("/experiments/{key}", openapi_extra=allow("read"))
def experiment_page(key: str, visit: UseVisit) -> Response:
    runtime = visit.runtime
    with runtime.db.read() as conn:
        experiment = service.get(conn, key)
        names = outline(conn, Source(experiment=experiment.key))
    segment = visit.query("segment") if visit.query("segment") in names.segments else None
    latest = results.latest(runtime, experiment.key, segment)
    # The whole's figures stay up while a segment's first analysis is computed.
    shown = results.latest(runtime, experiment.key) if segment and latest.analysis is None else latest
    choices = (visit.query(name) for name in ("metric", "scale", "estimator"))
    findings = shown.analysis and Findings.of(shown.analysis, *choices)
    activity = _counter.latest(runtime.db, experiment)
    return visit.page(
        "experiment.html",
        [*(findings.sheets if findings else ()), _exposures(activity, experiment.arms)],
        experiment=experiment,
        names=names,
        segment=segment,
        latest=shown,
        segment_trouble=latest.unavailable if latest is not shown else None,
        findings=findings,
        activity=activity,
        exposures=charts.exposures(activity, experiment.arms) if activity and activity.counts else None,
        pilots=pilots_for(visit, experiment.arms, experiment.key),
        configs={arm: json.dumps(config, ensure_ascii=False) for arm, config in experiment.configs.items()},
    )


@router.post("/experiments/{key}", openapi_extra=allow("analyst"))
def act_on_experiment(key: str, visit: UseVisit) -> Response:
    def change(step: Callable[[Connection, Form], ExperimentReply]) -> Action:
        def run(form: Form) -> None:
            with visit.runtime.db.write() as conn:
                step(conn, form)

        return run

    def stop(conn: Connection, form: Form) -> ExperimentReply:
        form.confirm()
        return service.stop(conn, key, form.exact("serve"))

    actions = {
        "start": change(lambda conn, _: service.start(conn, key)),
        "pause": change(lambda conn, _: service.pause(conn, key)),
        "ramp": change(lambda conn, form: service.ramp(conn, key, _traffic(form))),
        "stop": change(stop),
    }
    return visit.act(
        actions | job_actions(visit.runtime, {"experiment": key}), lambda: experiment_page(key, visit)
    )


def _traffic(form: Form) -> float:
    traffic = form.fraction("traffic")
    if traffic is None:
        raise Invalid("Give a percentage from 0 to 100.", "traffic")
    return traffic


def _exposures(activity: Activity | None, arms: list[str]) -> Sheet:
    columns = [SheetColumn("from", "From", "time"), SheetColumn("all_arms", "All arms", "count")]
    columns += [SheetColumn(arm, arm, "count") for arm in arms]
    periods = zip(activity.starts, activity.counts, strict=True) if activity else ()
    return Sheet(
        "exposures", "Exposures over time", columns, [(start, sum(row), *row) for start, row in periods]
    )
