"""The route class of pages: it checks the session before anything is read, and shows errors as pages."""

import errno
import logging
import re
from collections.abc import Awaitable, Callable, Coroutine
from http import HTTPStatus
from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import HTMLResponse
from fastapi.routing import APIRoute
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect

from app.base.keys.service import Keyring
from app.base.logs import request_id
from app.base.roles import Principal
from app.base.web.body import limited
from app.base.web.problems import headers_for, status_of
from app.base.web.route import ROLE
from app.dashboard import forms, sessions
from app.dashboard.assets import POLICY
from app.dashboard.visit import COOKIE, Visit
from mixwell.errors import Forbidden, Invalid, MixwellError

logger = logging.getLogger(__name__)

# A route's `openapi_extra` is `allow(role)` or OPEN. With TAKES_A_FILE, its view calls `receive_file`.
OPEN: dict[str, Any] = {ROLE: None}
TAKES_A_FILE: dict[str, Any] = {"x-file": True}

HEADERS = {
    "Content-Security-Policy": POLICY,
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_TOKEN = re.compile(r"[\w-]{43}", re.ASCII)
_TITLES = {403: "Not allowed", 404: "Not found", 413: "Too large", 422: "That cannot be done", 503: "Not now"}


class PageRoute(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()

        async def guarded(request: Request) -> Response:
            held = request.cookies.get(COOKIE, "")
            visit = request.state.visit = Visit(request, held if _TOKEN.fullmatch(held) else "")
            try:
                response = await self._admit(visit, handler)
            except Exception as error:
                response = _error_page(visit, *_explain(error))
            response.headers.update(HEADERS)
            return response

        return guarded

    async def _admit(self, visit: Visit, handler: Callable[[Request], Awaitable[Response]]) -> Response:
        request, extra = visit.request, self.openapi_extra or {}
        visit.principal = request.state.principal = await _authenticate(visit)
        if extra[ROLE] is not None:
            if visit.principal is None:
                back = "/" if extra.keys() & TAKES_A_FILE.keys() else visit.here().removeprefix(visit.root)
                return visit.redirect("/sign-in" if back == "/" else f"/sign-in?{urlencode({'next': back})}")
            visit.principal.require(extra[ROLE])
        if "\0" in request.scope["path"] or b"%00" in request.scope["query_string"]:
            raise Invalid("The address must not contain NUL.")
        if request.method == "POST":
            if request.headers.get("sec-fetch-site", "none") not in ("same-origin", "none"):
                raise Forbidden(
                    "This form was sent from another site. Open the page here, and send it again."
                )
            if not extra.keys() & TAKES_A_FILE.keys():
                await _read_form(visit)
        return await handler(request)


def page_router() -> APIRouter:
    return APIRouter(route_class=PageRoute, include_in_schema=False)


async def _authenticate(visit: Visit) -> Principal | None:
    def look_up() -> str | None:
        with visit.runtime.db.read() as conn:
            return sessions.key_digest(conn, visit.token)

    keyring: Keyring = visit.request.app.state.keyring
    key_digest = await run_in_threadpool(look_up) if visit.token else None
    return None if key_digest is None else await keyring.find(key_digest)


async def _read_form(visit: Visit) -> None:
    chunks = limited(visit.request, forms.MAX_BYTES, "The form", "Go back and shorten it, or use the API.")
    visit.form = forms.Form.parse(b"".join([chunk async for chunk in chunks]))
    visit.check_csrf(visit.form.typed("csrf") if visit.token else "")


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, MixwellError):
        return status_of(error), error.worded(forms.PageWording())
    if isinstance(error, ClientDisconnect):
        return 400, "The connection closed before the whole form had arrived. Send it again."
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return 503, "The server's disk is full. Try again once space has been freed."
    logger.error("page failed", exc_info=error)
    return 500, f"The server failed. Its log has the cause under the request id {request_id.get()}."


def _error_page(visit: Visit, status: int, message: str) -> Response:
    visit.form = forms.Form()
    title = _TITLES.get(status, HTTPStatus(status).phrase)
    return HTMLResponse(
        visit.render("error.html", title=title, message=visit.see(message)), status, headers_for(status)
    )


async def _visit(request: Request) -> Visit:
    visit: Visit = request.state.visit
    return visit


UseVisit = Annotated[Visit, Depends(_visit)]
