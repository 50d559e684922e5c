"""Tunings and power from stored data. A tuning is checked when it is asked for, and run as a job."""

from pathlib import Path
from typing import Any

from sqlalchemy import Connection

from app.analysis.analyses.schemas import ANALYSIS
from app.analysis.datasets.sources import check_metrics, definitions, describe, open_source, refuse_rounds
from app.analysis.tunings.schemas import PilotRequest, PowerFromAnalysis, TuningRequest
from app.base.jobs import service as jobs
from app.base.jobs.driver import Handler, JobContext
from app.base.jobs.schemas import Job
from app.base.runtime import Runtime
from app.base.settings import Settings
from app.experiments import service as experiments
from app.experiments.designs import service as designs
from mixwell.api.design import DesignRequest
from mixwell.api.power import PowerReply, doubts_about, solve, with_past_data
from mixwell.api.schema import validate
from mixwell.api.tuning import check_model, check_pilot, metric_of, tunable, tune_model, tune_pilot
from mixwell.api.tuning_schemas import TuningResult
from mixwell.errors import Conflict, Invalid
from mixwell.method.estimation.results import Analysis
from mixwell.method.metric import as_metric
from mixwell.method.runner import ProgressRange, Runner

KIND = "tuning"

_READING = 0.1


def submit(runtime: Runtime, request: TuningRequest) -> Job:
    with runtime.db.read() as conn:
        if request.pilot is not None:
            request = request.model_copy(update={"pilot": _pinned(conn, request.pilot)})
        check(conn, runtime.settings, request)
    with runtime.db.write() as conn:
        return jobs.submit(conn, runtime.settings, KIND, request)


def _pinned(conn: Connection, pilot: PilotRequest) -> PilotRequest:
    """The pilot as it stands now: with its metric's definition, and with its experiment's settling time."""
    metric, experiment, changes = pilot.metric, None, dict[str, Any]()
    if pilot.experiment is not None:
        experiment = experiments.get(conn, pilot.experiment)
        metric = next(iter(experiment.metrics), None) if metric is None else metric
        if pilot.settle_seconds is None and experiment.settle_seconds is not None:
            changes["settle_seconds"] = experiment.settle_seconds
    if metric is not None:
        (found,) = definitions(conn, experiment, [metric], "pilot.metric")
        changes["metric"] = found.name if found == as_metric(found.name) else found
    return pilot.model_copy(update=changes)


def check(conn: Connection, settings: Settings, request: TuningRequest) -> None:
    """Refuse a request that is wrong, or that asks for too much work."""
    if request.model is not None:
        check_model(request, request.model, settings.max_job_seconds)
    if request.pilot is not None:
        if request.pilot.metric is not None:
            tunable(as_metric(request.pilot.metric))
        if request.pilot.experiment is not None:
            refuse_rounds(experiments.get(conn, request.pilot.experiment))
        pilot = describe(conn, request.pilot)
        if pilot.queried:  # its names and size are known only once the job has run the query
            return
        if pilot.clusters < 2:
            raise Invalid("The pilot has fewer than two clusters. Log or upload more first.", "pilot")
        metric = request.pilot.metric or metric_of(None, pilot.metrics)
        check_metrics(conn, request.pilot, [metric], "pilot.metric")
        check_pilot(request, pilot.arms, pilot.clusters, settings.max_job_seconds)


def run_tuning(runtime: Runtime, request: TuningRequest, runner: Runner, folder: Path) -> TuningResult:
    """Tune, and store the chosen designs. A repeat stores nothing new, since a design's id is its content."""
    limit = runtime.settings.max_job_seconds
    if request.pilot is not None:
        named = request.pilot.metric
        opened = open_source(
            runtime, request.pilot, ProgressRange(runner, 0, _READING), folder, [named] if named else None
        )
        metric = as_metric(named).name if named else metric_of(None, opened.table.metrics)
        result = tune_pilot(
            request, opened.table, metric, ProgressRange(runner, _READING, 1), opened.notices, limit
        )
    else:
        assert request.model is not None
        result = tune_model(request, request.model, runner, limit)
    for chosen in (result.best, result.advised):
        chosen.design_id = designs.create(runtime, validate(DesignRequest, chosen.design)).id
    return result


def power(runtime: Runtime, request: PowerFromAnalysis) -> PowerReply:
    if request.analysis_id is None:
        return runtime.pool.call(solve, request)
    with runtime.db.read() as conn:
        analysis = finished_analysis(conn, request.analysis_id, "analysis_id")[1]
    reply = runtime.pool.call(solve, with_past_data(request, analysis, request.metric))
    return reply.model_copy(update={"notices": doubts_about(analysis, request.metric)})


def finished_analysis(conn: Connection, job_id: str, field: str) -> tuple[dict[str, Any], Analysis]:
    """The request and the result of a job that analysed data."""
    job = jobs.get(conn, job_id)
    if job.result is None:
        raise Conflict(f"{field}: the job is {job.state}. Name one that has succeeded.", field)
    # A job that does more than analyse keeps that part of its request and result under "analysis".
    asked, result = job.request.get("analysis", job.request), job.result.get("analysis", job.result)
    if not isinstance(result, dict) or "checks" not in result:
        raise Invalid(f"{field}: the job is a {job.kind}. Name an analysis.", field)
    return asked, ANALYSIS.validate_python(result)


def _handle(job: JobContext) -> TuningResult:
    return run_tuning(job.runtime, validate(TuningRequest, job.request), job.runner, job.folder)


HANDLERS: dict[str, Handler] = {KIND: _handle}
