"""Tunings of stored data: checked when they are asked for, and run as jobs."""

from pathlib import Path

from sqlalchemy import Connection

from app.analysis.datasets.sources import describe, open_source
from app.analysis.tunings.schemas import TuningRequest
from app.base.jobs import service as jobs
from app.base.jobs.driver import Handler, JobContext
from app.base.jobs.schemas import Job
from app.base.runtime import Runtime
from app.base.settings import Settings
from app.experiments.designs import service as designs
from mixwell.api.design import DesignRequest
from mixwell.api.schema import validate
from mixwell.api.tuning import check_model, check_pilot, metric_of, tune_model, tune_pilot
from mixwell.api.tuning_schemas import TuningResult
from mixwell.errors import Invalid
from mixwell.method.runner import ProgressRange, Runner

KIND = "tuning"

_READING = 0.1


def submit(runtime: Runtime, request: TuningRequest) -> Job:
    with runtime.db.read() as conn:
        check(conn, runtime.settings, request)
    with runtime.db.write() as conn:
        return jobs.submit(conn, runtime.settings, KIND, request)


def check(conn: Connection, settings: Settings, request: TuningRequest) -> None:
    """Refuse a request that is wrong, or that asks for too much work."""
    if request.model is not None:
        check_model(request, request.model, settings.max_job_seconds)
    if request.pilot is not None:
        pilot = describe(conn, request.pilot)
        if pilot.clusters < 2:
            raise Invalid("The pilot has fewer than two clusters. Log or upload more first.", "pilot")
        pilot.require_metrics([metric_of(request.pilot.metric, pilot.metrics)], "pilot.metric")
        check_pilot(request, pilot.arms, pilot.clusters, settings.max_job_seconds)


def run_tuning(runtime: Runtime, request: TuningRequest, runner: Runner, folder: Path) -> TuningResult:
    """Tune, and store the chosen designs. A repeat stores nothing new, since a design's id is its content."""
    limit = runtime.settings.max_job_seconds
    if request.pilot is not None:
        named = request.pilot.metric
        opened = open_source(
            runtime, request.pilot, ProgressRange(runner, 0, _READING), folder, [named] if named else None
        )
        metric = metric_of(named, opened.table.metrics)
        result = tune_pilot(
            request, opened.table, metric, ProgressRange(runner, _READING, 1), opened.notices, limit
        )
    else:
        assert request.model is not None
        result = tune_model(request, request.model, runner, limit)
    for chosen in (result.best, result.advised):
        chosen.design_id = designs.create(runtime, validate(DesignRequest, chosen.design)).id
    return result


def _handle(job: JobContext) -> TuningResult:
    return run_tuning(job.runtime, validate(TuningRequest, job.request), job.runner, job.folder)


HANDLERS: dict[str, Handler] = {KIND: _handle}
