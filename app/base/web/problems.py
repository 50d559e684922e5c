"""Errors as RFC 9457 problem documents."""

import errno
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from app.base.privacy import visible
from mixwell import errors
from mixwell.api.schema import explain

MEDIA_TYPE = "application/problem+json"
RETRY_SECONDS = 1

_STATUSES = {
    errors.Unauthenticated: 401,
    errors.Forbidden: 403,
    errors.NotFound: 404,
    errors.Conflict: 409,
    errors.TooLarge: 413,
    errors.Invalid: 422,
    errors.Overloaded: 429,
    errors.Unavailable: 503,
}
_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    429: {"Retry-After": str(RETRY_SECONDS)},
    503: {"Retry-After": str(RETRY_SECONDS)},
}
_CODES = {status: kind.code for kind, status in _STATUSES.items()} | {405: "not_found", 500: "internal"}
_MAX_FAULTS = 5


class ProblemDocument(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    code: str = Field(description="The kind of error, for programs: `invalid`, `not_found` and so on.")
    detail: str = Field(description="The cause, the place and the remedy.")
    field: str | None = Field(default=None, description="The field or option at fault, where there is one.")


def status_of(error: errors.MixwellError) -> int:
    return next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 422)


def headers_for(status: int) -> Mapping[str, str]:
    return _HEADERS.get(status, {})


def problem(status: int, detail: str, field: str | None = None, code: str | None = None) -> Response:
    printable = detail.encode(errors="backslashreplace").decode()
    title, code = HTTPStatus(status).phrase, code or _CODES.get(status, errors.Invalid.code)
    body = ProblemDocument(title=title, status=status, code=code, detail=printable, field=field)
    return Response(body.model_dump_json(exclude_none=True), status, headers_for(status), MEDIA_TYPE)


def _from_validation(error: RequestValidationError) -> errors.Invalid:
    # The first step of a location says only whether it is in the body, the path or the query.
    faults = [explain(fault, tuple(fault["loc"][1:])) for fault in error.errors()[:_MAX_FAULTS]]
    more = len(error.errors()) - len(faults)
    detail = " ".join(fault.message for fault in faults) + (f" There are {more} more errors." if more else "")
    return errors.Invalid(detail, faults[0].field)


async def handle(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = _from_validation(error)
    if isinstance(error, errors.MixwellError):
        detail = visible(getattr(request.state, "principal", None), error.message)
        return problem(status_of(error), detail, error.field, error.code)
    if isinstance(error, HTTPException):
        return _from_router(request, error)
    if isinstance(error, ClientDisconnect):
        return problem(400, "The connection closed before the whole body had arrived. Send it again.")
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return problem(503, "The server's disk is full. Try again once space has been freed.")
    raise error


HANDLED = (errors.MixwellError, RequestValidationError, HTTPException, ClientDisconnect, OSError)


def _from_router(request: Request, error: HTTPException) -> Response:
    detail = str(error.detail)
    if error.status_code in (404, 405):
        path, prefix = request.scope["path"][:200], request.scope.get("root_path", "")
        detail = f"There is no {request.method} {path}. The calls are listed at {prefix}/docs."
    response = problem(error.status_code, detail)
    response.headers.update(error.headers or {})
    return response
