from typing import Annotated

from fastapi import Query

from app.base.db.paging import Page, Paging
from app.base.keys import service
from app.base.keys.service import ApiKey, KeyRequest, NewApiKey
from app.base.web.route import UseRuntime, allow, api_router

router = api_router("Keys")


@router.post("/keys", status_code=201, openapi_extra=allow("admin"))
def create_key(body: KeyRequest, runtime: UseRuntime) -> NewApiKey:
    with runtime.db.write() as conn:
        return service.create(conn, body)


@router.get("/keys", openapi_extra=allow("admin"))
def list_keys(paging: Annotated[Paging, Query()], runtime: UseRuntime) -> Page[ApiKey]:
    with runtime.db.read() as conn:
        return service.list_keys(conn, paging)


@router.delete("/keys/{id}", openapi_extra=allow("admin"))
def revoke_key(id: str, runtime: UseRuntime) -> ApiKey:
    """The key stops working here at once, and in other processes at their next refresh."""
    with runtime.db.write() as conn:
        return service.revoke(conn, id)
