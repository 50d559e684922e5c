"""The route class of the API: it checks the key and the limits before anything else is read."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import AsyncExitStack
from functools import cached_property
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.dependencies.models import Dependant
from fastapi.routing import APIRoute
from pydantic import BaseModel
from starlette.datastructures import Headers

from app.base.privacy import redact, sees_ids
from app.base.roles import Principal, Role
from app.base.runtime import Runtime
from app.base.web.body import decompressed, parse_body, read_body
from app.base.web.uploads import only_value, takes_a_list
from mixwell.errors import Invalid, Unauthenticated

Authenticate = Callable[[str], Awaitable[Principal]]
ROLE = "x-role"


def allow(role: Role) -> dict[str, Any]:
    """A route's `openapi_extra`: the least role that may call it. A route without one cannot be made."""
    return {ROLE: role}


def api_router(tag: str) -> APIRouter:
    return APIRouter(prefix="/v1", tags=[tag], route_class=Route)


def bearer(headers: Headers) -> str | None:
    scheme, _, key = headers.get("authorization", "").partition(" ")
    return key.strip() if scheme.lower() == "bearer" else None


class Route(APIRoute):
    checks_json = True  # a route that validates every value that it keeps may accept any JSON

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()
        role: Role = (self.openapi_extra or {})[ROLE]

        async def guarded(request: Request) -> Response:
            request.state.principal = await self._authenticate(request)
            request.state.principal.require(role)
            self._check_address(request)
            request = decompressed(request)
            async with AsyncExitStack() as request.state.cleanup:
                if not self.body_field and "requestBody" not in (self.openapi_extra or {}):
                    await _refuse_body(request)
                if self.body_field:
                    request = await _JsonRequest.read(request, self.checks_json)
                response = await handler(request)
            return response if sees_ids(request.state.principal) else await _redacted(response)

        return guarded

    def credential(self, request: Request) -> str | None:
        return bearer(request.headers)

    async def _authenticate(self, request: Request) -> Principal:
        key = self.credential(request)
        if not key:
            raise Unauthenticated("This call needs an API key. Send the header Authorization: Bearer KEY.")
        authenticate: Authenticate = request.app.state.authenticate
        return await authenticate(key)

    def _check_address(self, request: Request) -> None:
        if "\0" in request.scope["path"] or b"%00" in request.scope["query_string"]:
            raise Invalid("The address must not contain NUL.")
        for name in request.query_params:
            if name not in self._parameters:
                known = ", ".join(sorted(self._parameters)) or "none"
                raise Invalid(f"{name[:64]} is not a known parameter. This call takes: {known}.", name[:64])
            if not takes_a_list(self._parameters[name]):
                only_value(name, request.query_params.getlist(name))

    @cached_property
    def _parameters(self) -> dict[str, Any]:
        return dict(_query_types(self.dependant))


async def _redacted(response: Response) -> Response:
    if response.media_type == "application/json":
        response.body = await asyncio.to_thread(lambda: _redact_json(bytes(response.body)))
        response.headers["content-length"] = str(len(response.body))
    return response


def _redact_json(body: bytes) -> bytes:
    return json.dumps(redact(json.loads(body)), ensure_ascii=False, separators=(",", ":")).encode()


async def _refuse_body(request: Request) -> None:
    """Otherwise `/start` with {"traffic": 0.01} would start at full traffic silently."""
    if request.method != "GET" and b"".join((await read_body(request)).split()) not in (b"", b"{}", b"null"):
        raise Invalid("This call takes no body, so none of its fields would apply. Remove it.")


def _query_types(dependant: Dependant) -> Iterator[tuple[str, Any]]:
    for parameter in dependant.query_params:
        kind = parameter.field_info.annotation
        if isinstance(kind, type) and issubclass(kind, BaseModel):
            yield from ((field.alias or name, field.annotation) for name, field in kind.model_fields.items())
        else:
            yield parameter.alias, kind
    for inner in dependant.dependencies:
        yield from _query_types(inner)


class _JsonRequest(Request):
    """A request whose body is already read as JSON, whatever it was labelled: `curl -d` calls it a form."""

    raw: bytes
    value: Any

    @classmethod
    async def read(cls, request: Request, check: bool) -> "_JsonRequest":
        others = [header for header in request.scope["headers"] if header[0] != b"content-type"]
        parsed = cls({**request.scope, "headers": [*others, (b"content-type", b"application/json")]})
        parsed.raw = await read_body(request)
        parsed.value = await parse_body(parsed.raw, check) if parsed.raw else None
        return parsed

    async def body(self) -> bytes:
        return self.raw

    async def json(self) -> Any:
        return self.value


async def _runtime(request: Request) -> Runtime:
    runtime: Runtime = request.app.state.runtime
    return runtime


async def _principal(request: Request) -> Principal:
    principal: Principal = request.state.principal
    return principal


UseRuntime = Annotated[Runtime, Depends(_runtime)]
Caller = Annotated[Principal, Depends(_principal)]
