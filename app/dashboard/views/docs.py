"""The API reference. Like /openapi.json, which it is made from, it needs no key."""

from functools import cache

from fastapi import FastAPI, Response

from app.dashboard import reference
from app.dashboard.route import OPEN, UseVisit, page_router

router = page_router()


@router.get("/docs", openapi_extra=OPEN)
def reference_page(visit: UseVisit) -> Response:
    return visit.page("reference.html", reference=_reference(visit.request.app))


@cache
def _reference(api: FastAPI) -> reference.Reference:
    return reference.read(api.openapi())
