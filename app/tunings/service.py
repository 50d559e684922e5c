from sqlalchemy import Connection

from app.datasets.sources import describe
from app.errors import Invalid
from app.jobs import service as jobs
from app.jobs.schemas import Job
from app.runtime import Runtime
from app.settings import Settings
from app.tunings.compute import check_model, check_pilot
from app.tunings.resolve import metric_of
from app.tunings.schemas import TuningRequest

KIND = "tuning"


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
