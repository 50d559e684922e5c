"""Answers small, valid, authorised assign calls without FastAPI's routing and dependency injection.

Every other request goes on to the ordinary route, which reports all errors.
"""

import re

from pydantic import ValidationError
from starlette.datastructures import State
from starlette.types import ASGIApp, Receive, Scope, Send

from app.base.keys.service import Keyring
from app.base.web.body import replay
from app.base.web.gateway import route_path
from app.serving.assignment.routes import router
from app.serving.assignment.schemas import AssignRequest
from app.serving.assignment.service import Assigner
from mixwell.errors import TooLarge

_PATH = re.compile(r"/v1/experiments/([^/]+)/assign")
_ROUTE = next(route for route in router.routes if _PATH.fullmatch(getattr(route, "path", "")))
_MAX_BYTES = 64 * 1024
_JSON = (b"content-type", b"application/json")
_parse = AssignRequest.__pydantic_validator__.validate_json


class AssignFastPath:
    def __init__(self, app: ASGIApp, state: State, max_json_bytes: int) -> None:
        self._app, self._state, self._max_bytes = app, state, min(_MAX_BYTES, max_json_bytes)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        match = _PATH.fullmatch(route_path(scope)) if scope.get("method") == "POST" else None
        if match is None or scope["query_string"] or not self._is_small_and_allowed(dict(scope["headers"])):
            return await self._app(scope, receive, send)
        message = await receive()
        body = message.get("body", b"")
        while message.get("more_body"):
            message = await receive()
            body += message.get("body", b"")
        if message["type"] == "http.disconnect":
            return None
        reply = await self._answer(match[1], body)
        if reply is None:
            return await self._app(scope, replay({"type": "http.request", "body": body}, receive), send)
        scope["route"] = _ROUTE
        headers = [_JSON, (b"content-length", b"%d" % len(reply))]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        return await send({"type": "http.response.body", "body": reply})

    def _is_small_and_allowed(self, headers: dict[bytes, bytes]) -> bool:
        keyring: Keyring = self._state.keyring
        scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
        caller = keyring.known(key.decode("latin-1")) if scheme == b"Bearer" else None
        small = (
            0 < int(headers.get(b"content-length", 0)) <= self._max_bytes
            and b"content-encoding" not in headers
        )
        return small and caller is not None and caller.may("assign")

    async def _answer(self, key: str, body: bytes) -> bytes | None:
        assigner: Assigner = self._state.assigner
        snapshot = assigner.snapshots.items.get(key)
        try:
            return None if snapshot is None else await assigner.assign(snapshot, _parse(body))
        except (ValidationError, TooLarge):
            return None
