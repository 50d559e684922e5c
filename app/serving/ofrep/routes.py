import json
from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import APIRouter, Request, Response

from app.base.web.body import read_json
from app.base.web.caching import NOT_MODIFIED, conditional, etag_of
from app.base.web.openapi import body
from app.base.web.problems import headers_for, status_of
from app.base.web.route import Route, allow
from app.serving.assignment.routes import UseAssigner
from app.serving.ofrep import service
from app.serving.ofrep.service import (
    ErrorCode,
    Evaluation,
    EvaluationContext,
    EvaluationFailure,
    EvaluationRequest,
    Evaluations,
)
from mixwell.api.schema import validate
from mixwell.errors import Invalid, MixwellError

_JSON = "application/json"


class _TargetingKeyMissing(Invalid):
    pass


class _OfrepRoute(Route):
    """Also accepts the key in X-API-Key, and writes errors in the protocol's format."""

    def credential(self, request: Request) -> str | None:
        return super().credential(request) or request.headers.get("x-api-key")

    def _check_address(self, request: Request) -> None:
        """Parameters are ignored: providers add hints for caches, such as `flagConfigEtag`."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handler = super().get_route_handler()

        async def translated(request: Request) -> Response:
            try:
                return await handler(request)
            except MixwellError as error:
                return _failure(request.path_params.get("key"), error)

        return translated


router = APIRouter(
    prefix="/ofrep/v1/evaluate",
    tags=["OpenFeature"],
    route_class=_OfrepRoute,
    responses={"4XX": {"model": EvaluationFailure, "description": "Refused; `errorDetails` says why."}},
)
_EVALUATES = allow("assign") | body(EvaluationRequest)


@router.post("/flags", response_model=Evaluations, responses=NOT_MODIFIED, openapi_extra=_EVALUATES)
async def evaluate_flags(request: Request, assigner: UseAssigner) -> Response:
    """Every experiment's arm and configuration for this unit. It logs no exposure."""
    context = await _read_context(request)
    reply = (await service.evaluate_all(assigner, context)).model_dump_json()
    etag = etag_of(json.dumps([context.cluster_id, context.unit_id, reply]).encode())
    return conditional(request, etag, reply)


# As a path, so that a flag with a slash in its name is unknown in the protocol's own terms.
@router.post("/flags/{key:path}", response_model=Evaluation, openapi_extra=_EVALUATES)
async def evaluate_flag(key: str, request: Request, assigner: UseAssigner) -> Response:
    """The flag KEY is the unit's arm, and KEY:config is that arm's configuration. Both log the exposure."""
    evaluation = await service.evaluate(assigner, key, await _read_context(request))
    return Response(evaluation.model_dump_json(), media_type=_JSON)


async def _read_context(request: Request) -> EvaluationContext:
    data = await read_json(request, check=False)
    context = data.get("context", {}) if isinstance(data, dict) else None
    if not isinstance(context, dict):
        raise Invalid('Send {"context": {"targetingKey": CLUSTER, "unit_id": UNIT}}.', "context")
    if context.get("targetingKey") in (None, ""):
        raise _TargetingKeyMissing("context.targetingKey is required: it is the cluster's id.")
    return validate(EvaluationRequest, data).context


def _failure(key: str | None, error: MixwellError) -> Response:
    status = status_of(error)
    if status == 503:
        raise error  # the protocol has no form for it, and the API's document promises a problem
    status = 400 if status in (413, 422) else status
    details = error.message.encode(errors="backslashreplace").decode()
    failure = EvaluationFailure(key=key, error_code=_code(status, error), error_details=details)
    return Response(
        failure.model_dump_json(by_alias=True, exclude_none=True), status, headers_for(status), _JSON
    )


def _code(status: int, error: MixwellError) -> ErrorCode:
    if isinstance(error, _TargetingKeyMissing):
        return "TARGETING_KEY_MISSING"
    if isinstance(error, Invalid):
        return "INVALID_CONTEXT" if error.field else "PARSE_ERROR"
    return "FLAG_NOT_FOUND" if status == 404 else "GENERAL"
