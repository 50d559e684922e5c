"""The outermost layer: the path prefix, request ids, metrics, the access log, crashes and overload."""

import itertools
import logging
import re
import secrets
from functools import cache
from time import perf_counter

from prometheus_client import Histogram
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.base.logs import request_id
from app.base.web.problems import problem

logger = logging.getLogger("app.requests")

_SECONDS = Histogram(
    "mixwell_request_seconds",
    "Time to answer a request.",
    ["method", "route", "status"],
    buckets=(0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5, 10, 60),
)
_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE"})
_CALLERS_ID = re.compile(rb"[\w.:-]{1,64}")
# The calls of platform services and probes. They have a cap of their own, and only their failures are logged.
_FREQUENT = ("/assign", "/assign-many", "/snapshot", "/healthz", "/readyz")


class Gateway:
    def __init__(self, app: ASGIApp, max_requests: int, root_path: str = "") -> None:
        self._app, self._max_requests, self._root_path = app, max_requests, root_path
        self._in_flight = [0, 0]
        self._prefix, self._numbers = secrets.token_hex(4), itertools.count(1)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        if self._root_path:
            _put_under(self._root_path, scope)
        started, status, identifier = perf_counter(), 0, self._identify(scope)
        frequent = scope["path"].endswith(_FREQUENT) or "/ofrep/" in scope["path"]
        token = request_id.set(identifier)

        async def send_with_id(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                message["headers"] = [*message["headers"], (b"x-request-id", identifier.encode())]
            await send(message)

        self._in_flight[frequent] += 1
        try:
            app = self._app if self._in_flight[frequent] <= self._max_requests else _busy()
            await app(scope, receive, send_with_id)
        except Exception:
            logger.exception("request failed")
            if status:
                raise  # the server then drops the connection, so a cut-off stream cannot pass for a whole one
            detail = f"The server failed. Its log has the cause under the request id {identifier}."
            await problem(500, detail)(scope, receive, send_with_id)
        finally:
            self._in_flight[frequent] -= 1
            _record(scope, status, perf_counter() - started, log=not frequent or status >= 400)
            request_id.reset(token)

    def _identify(self, scope: Scope) -> str:
        for name, value in scope["headers"]:
            if name == b"x-request-id" and _CALLERS_ID.fullmatch(value):
                return str(value.decode())
        return f"{self._prefix}-{next(self._numbers)}"


def route_path(scope: Scope) -> str:
    """The request's path, without the prefix under which a proxy serves it."""
    path: str = scope["path"]
    return path.removeprefix(scope.get("root_path", "")) or "/"


def _put_under(prefix: str, scope: Scope) -> None:
    """ASGI's paths include the prefix. Some proxies strip it, and probes never send it."""
    scope["root_path"] = prefix
    if not f"{scope['path']}/".startswith(f"{prefix}/"):
        scope["path"] = prefix + scope["path"]


def _busy() -> ASGIApp:
    return problem(503, "The server has too many requests in flight. Try again shortly.")


def _record(scope: Scope, status: int, seconds: float, log: bool) -> None:
    # Labels come from closed sets, or callers could make series without end.
    method = scope["method"] if scope["method"] in _METHODS else "other"
    _series(method, getattr(scope.get("route"), "path", "other"), status).observe(seconds)
    if log:
        caller = scope.get("state", {}).get("principal")
        fields = {
            "method": method,
            "path": scope["path"][:200],
            "status": status,
            "ms": round(seconds * 1e3, 1),
        }
        logger.info("request", extra={"fields": {**fields, "key_id": caller and caller.key_id}})


@cache
def _series(method: str, route: str, status: int) -> Histogram:
    return _SECONDS.labels(method, route, status)
