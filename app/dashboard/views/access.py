"""Signing in and out."""

import re

from fastapi import Response
from starlette.concurrency import run_in_threadpool

from app.base.roles import Principal
from app.base.web.route import allow
from app.dashboard import sessions
from app.dashboard.route import OPEN, UseVisit, page_router
from app.dashboard.visit import Visit
from mixwell.errors import Forbidden, MixwellError

router = page_router()

# Browsers read //host and /\host as other sites, and drop tabs and line ends first.
_LOCAL_ADDRESS = re.compile(r"/(?![/\\])[!-~]*")


@router.get("/sign-in", openapi_extra=OPEN)
def sign_in_page(visit: UseVisit) -> Response:
    if visit.principal is not None and visit.form.error is None:
        return visit.redirect(_destination(visit))
    visit.token = visit.token or sessions.new_token()
    response = visit.page("sign_in.html")
    visit.set_cookie(response)
    return response


@router.post("/sign-in", openapi_extra=OPEN)
async def sign_in(visit: UseVisit) -> Response:
    try:
        key = visit.form.required("key", "Paste an API key.").strip()
        principal: Principal = await visit.request.app.state.authenticate(key)
        if not principal.may("read"):
            raise Forbidden(
                f"A key with the role {principal.role} is for servers. Use a read or analyst key."
            )
    except MixwellError as error:
        error.field, visit.form.error = "key", error
        return await run_in_threadpool(sign_in_page, visit)
    return await run_in_threadpool(_begin, visit, key)


@router.post("/sign-out", openapi_extra=allow("read"))
def sign_out(visit: UseVisit) -> Response:
    with visit.runtime.db.write() as conn:
        sessions.end(conn, visit.token)
    visit.token, response = "", visit.redirect("/sign-in")
    visit.set_cookie(response)
    return response


def _begin(visit: Visit, key: str) -> Response:
    with visit.runtime.db.write() as conn:
        sessions.end(conn, visit.token)
        visit.token = sessions.begin(conn, key)  # always a new one, so that a planted cookie gains nothing
    response = visit.redirect(_destination(visit))
    visit.set_cookie(response)
    return response


def _destination(visit: Visit) -> str:
    wanted = visit.query("next") or "/"
    return wanted if _LOCAL_ADDRESS.fullmatch(wanted) and wanted != "/sign-out" else "/"
