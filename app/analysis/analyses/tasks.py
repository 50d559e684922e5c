from typing import Any

from app.analysis.analyses import service
from app.analysis.analyses.schemas import ANALYSIS, AnalysisRequest
from app.analysis.live.refresh import refresh
from app.analysis.live.results import RefreshRequest
from app.base.jobs.driver import Handler, JobContext
from mixwell.method.runner import ProgressRange


def analysis(job: JobContext) -> dict[str, Any]:
    """Run an analysis. One of a whole experiment, with the default options, also refreshes its results."""
    request = AnalysisRequest.model_validate(job.request)
    options = request.model_dump(exclude_defaults=True).keys()
    standard = options <= {"experiment", "segment", "metrics", "name", "settle_seconds"}
    found = service.run_analysis(job.runtime, request, ProgressRange(job.runner, 0, 0.9), job.folder)
    if request.experiment is not None and standard:
        latest = RefreshRequest(experiment=request.experiment, segment=request.segment, ask_warehouse=False)
        refresh(job, latest, ProgressRange(job.runner, 0.9, 1))
    return dict(ANALYSIS.dump_python(found, mode="json"))


HANDLERS: dict[str, Handler] = {service.KIND: analysis}
