from app.analysis.analyses import service
from app.analysis.analyses.schemas import AnalysisRequest
from app.analysis.analyses.tasks import HANDLERS as HANDLERS
from app.base.jobs.schemas import Job
from app.base.web.route import UseRuntime, allow, api_router

router = api_router("Analyses")


@router.post("/analyses", status_code=202, openapi_extra=allow("analyst"))
def create_analysis(body: AnalysisRequest, runtime: UseRuntime) -> Job:
    """The job's `result` is an `Analysis`, as in an experiment's results."""
    return service.submit(runtime, body)
