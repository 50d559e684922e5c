from functools import partial
from typing import Any

from app.analysis.analyses import results, service
from app.analysis.analyses.schemas import AnalysisRequest
from app.analysis.datasets.sources import outline
from app.base.jobs.driver import Handler, JobContext
from mixwell.errors import Invalid, TooLarge


def analysis(job: JobContext) -> dict[str, Any]:
    """Run an analysis. One with the default options is also published as the experiment's results."""
    request = AnalysisRequest.model_validate(job.request)
    version = None if request.experiment is None else _log_version(job, request.experiment)
    found = service.run_analysis(job.runtime, request, job.runner, job.folder)
    standard = AnalysisRequest(
        experiment=request.experiment or "", segment=request.segment, metrics=request.metrics
    )
    if version is not None and request.model_dump() == standard.model_dump():
        with job.runtime.db.read() as conn:
            whole = set(found.metrics) == set(outline(conn, request).metrics)
        if whole:
            results.publish(job.runtime.db, version, request.segment, found)
    return dict(results.ANALYSIS.dump_python(found, mode="json"))


def refresh(job: JobContext) -> dict[str, Any]:
    request = AnalysisRequest.model_validate(job.request)
    version, db = _log_version(job, request.experiment or ""), job.runtime.db
    try:
        results.publish(
            db, version, request.segment, service.run_analysis(job.runtime, request, job.runner, job.folder)
        )
    except (Invalid, TooLarge) as error:  # trying again is no use until the log changes
        results.publish(db, version, request.segment, error.message)
    return {"experiment": request.experiment}


def _log_version(job: JobContext, key: str) -> results.LogVersion:
    """Read in a chunk, so that a resumed job keeps the version that it had already summed."""
    return job.runner.map(partial(results.current_version, job.runtime.db), [key], until=0)[0]


HANDLERS: dict[str, Handler] = {service.KIND: analysis, results.KIND: refresh}
