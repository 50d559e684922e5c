from pathlib import Path

from app.core.runner import Runner, Stage
from app.datasets.sources import open_source
from app.designs import service as designs
from app.designs.schemas import DesignRequest
from app.jobs.driver import Handler, JobContext
from app.runtime import Runtime
from app.schema import validate
from app.tunings.compute import tune_model, tune_pilot
from app.tunings.resolve import metric_of
from app.tunings.schemas import TuningRequest, TuningResult
from app.tunings.service import KIND

_READING = 0.1


def run_tuning(runtime: Runtime, request: TuningRequest, runner: Runner, folder: Path) -> TuningResult:
    """Tune, and store the chosen design. A repeat stores nothing new, since a design's id is its content."""
    limit = runtime.settings.max_job_seconds
    if request.pilot is not None:
        named = request.pilot.metric
        opened = open_source(
            runtime, request.pilot, Stage(runner, 0, _READING), folder, [named] if named else None
        )
        metric = metric_of(named, opened.table.metrics)
        result = tune_pilot(request, opened.table, metric, Stage(runner, _READING, 1), opened.notices, limit)
    else:
        assert request.model is not None
        result = tune_model(request, request.model, runner, limit)
    result.best.design_id = designs.create(runtime, validate(DesignRequest, result.design)).id
    return result


def _handle(job: JobContext) -> TuningResult:
    return run_tuning(job.runtime, validate(TuningRequest, job.request), job.runner, job.folder)


HANDLERS: dict[str, Handler] = {KIND: _handle}
