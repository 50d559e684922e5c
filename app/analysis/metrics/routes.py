from typing import Annotated

from fastapi import Query
from pydantic import Field

from app.analysis.metrics import service
from app.analysis.metrics.service import SavedMetric
from app.base.db.paging import Page, Paging
from app.base.web.route import UseRuntime, allow, api_router
from mixwell.errors import InvalidValue
from mixwell.method.metric import Metric, MetricFields, Name

router = api_router("Metrics")


class MetricRequest(MetricFields):
    name: Name | None = Field(default=None, description="If given, the same as in the address.")


@router.put("/metrics/{name:path}", openapi_extra=allow("analyst"))
def save_metric(name: str, body: MetricRequest, runtime: UseRuntime) -> SavedMetric:
    """Save or replace a definition, for which its name then stands. A study keeps what it started with."""
    if body.name not in (None, name):
        raise InvalidValue("must be the same as in the address, or left out.", "name")
    metric = Metric(name, **body.model_dump(exclude={"name"}))
    with runtime.db.write() as conn:
        return service.save(conn, metric)


@router.get("/metrics", openapi_extra=allow("read"))
def list_metrics(paging: Annotated[Paging, Query()], runtime: UseRuntime) -> Page[SavedMetric]:
    with runtime.db.read() as conn:
        return service.list_metrics(conn, paging)


@router.get("/metrics/{name:path}", openapi_extra=allow("read"))
def get_metric(name: str, runtime: UseRuntime) -> SavedMetric:
    with runtime.db.read() as conn:
        return service.get(conn, name)


@router.delete("/metrics/{name:path}", status_code=204, openapi_extra=allow("analyst"))
def delete_metric(name: str, runtime: UseRuntime) -> None:
    """The name then means the column or outcome of that name again."""
    with runtime.db.write() as conn:
        service.remove(conn, name)
