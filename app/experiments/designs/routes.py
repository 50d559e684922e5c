from typing import Annotated

from fastapi import Query

from app.base.db.paging import Page, PagingByName
from app.base.web.route import UseRuntime, allow, api_router
from app.experiments.designs import service
from app.experiments.designs.service import DesignReply, DesignSummary
from mixwell.api.design import DesignRequest

router = api_router("Designs")


@router.post("/designs", status_code=201, openapi_extra=allow("analyst"))
def create_design(body: DesignRequest, runtime: UseRuntime) -> DesignReply:
    """Designs are immutable, and the same request gives the same design."""
    return service.describe(service.create(runtime, body))


@router.get("/designs", openapi_extra=allow("read"))
def list_designs(paging: Annotated[PagingByName, Query()], runtime: UseRuntime) -> Page[DesignSummary]:
    with runtime.db.read() as conn:
        return service.list_designs(conn, paging)


@router.get("/designs/{id}", openapi_extra=allow("read"))
def get_design(id: str, runtime: UseRuntime) -> DesignReply:
    with runtime.db.read() as conn:
        return service.describe(service.get(conn, id))
