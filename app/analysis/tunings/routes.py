from app.analysis.tunings import service
from app.analysis.tunings.schemas import PowerFromAnalysis, TuningRequest
from app.base.jobs.schemas import Job
from app.base.web.route import UseRuntime, allow, api_router
from mixwell.api.power import PowerReply
from mixwell.api.tuning_schemas import TuningResult

HANDLERS = service.HANDLERS

router = api_router("Tunings")


class TuningJob(Job):
    result: TuningResult | None  # type: ignore[assignment]


@router.post("/tunings", status_code=202, response_model=TuningJob, openapi_extra=allow("analyst"))
def create_tuning(body: TuningRequest, runtime: UseRuntime) -> Job:
    """Find the design and estimator with the least error, for a stated model or one fitted to a pilot.

    The job's result holds the curve, the advice, and the id of a design that is ready to deploy.
    """
    return service.submit(runtime, body)


@router.post("/power", openapi_extra=allow("analyst"))
def solve_power(body: PowerFromAnalysis, runtime: UseRuntime) -> PowerReply:
    """The clusters, the power or the smallest detectable effect of a test that randomizes per cluster."""
    return service.power(runtime, body)
